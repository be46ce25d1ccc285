"""--start, --loop, and times wherever a count is taken."""

import json

import numpy as np
import pytest
import soundfile
import zmq

from gsstream import InputError, run_block
from gsstream.runtime.endpoints import open_input
from gsstream.runtime.pipeline.config import load_config
from gsstream.streams import ReadOptions
from gsstream.transport.waiting import Waiter
from tests.processes import send_end, send_samples
from tests.runtime.expected import noise_with_changes
from tests.runtime.running import running

RAMP = np.arange(1000, dtype=np.float32) / 1000


@pytest.fixture(autouse=True)
def ramp_at_1_khz(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", RAMP, 1000, "FLOAT")
    RAMP.tofile("in.f32")


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"start": "250ms", "samples": "0.5s"}, RAMP[250:750]),
        ({"start": 999.0, "buffer": "7ms"}, RAMP[999:]),
        ({"loop": True, "samples": "2.5k"}, np.resize(RAMP, 2500)),
        ({"loop": True, "start": "0.9s", "samples": 333, "buffer": 64}, np.resize(RAMP[900:], 333)),
    ],
)
def test_a_part_of_a_file_is_chosen_and_repeated(keys, expected):
    status = run_block("sink", input="in.wav", output="out.npy", **keys)
    assert np.array_equal(np.load("out.npy"), expected)
    assert status["gaps"] == status["restarts"] == 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"input": "in.wav", "start": "1s"}, r"nothing of the input's 1,000 samples \(1 s\)"),
        ({"input": "in.f32", "start": "1s"}, "no sample rate; give --rate"),
        ({"input": "in.f32", "samples": "1s"}, "no sample rate; give --rate"),
        ({"input": "in.wav", "buffer": "1h"}, "at most 1,048,576"),
        ({"input": "-", "loop": True}, "repeats a file"),
    ],
)
def test_a_part_that_cannot_be_had_is_refused_before_anything_is_written(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        run_block("sink", output="out.npy", **keys)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.f32", "in.wav"]


def test_looping_an_empty_file_ends():
    RAMP[:0].tofile("in.f32")
    assert run_block("sink", input="in.f32", loop=True)["samples"] == 0


def test_a_loop_repeats_the_changes_that_its_file_records():
    run_block("source", output="a.sigmf-meta", samples=100, schedule=[{"at": 40, "rho": 0.1}])
    run_block("sink", input="a.sigmf-meta", output="b.sigmf-meta", loop=True, samples=250)
    with open("b.sigmf-meta") as file:
        annotations = json.load(file)["annotations"]
    assert [entry["core:sample_start"] for entry in annotations] == [40, 140, 240]


def test_a_looped_excerpt_resumes_in_a_later_pass():
    keys = {"input": "in.wav", "output": "out.f32", "checkpoint": "c", "start": 990, "loop": True}
    keys |= {"samples": 100_000}
    with running("sink", **keys, realtime=True, buffer=3) as block:
        block.status_when(lambda status: status["samples"] > 25)
    assert block.finish()["samples"] < 1000
    with running("sink", **keys) as block:
        block.status_when(lambda status: status["samples"] > 1000)
    stored = np.fromfile("out.f32", "f4")
    assert np.array_equal(stored, np.resize(RAMP[990:], len(stored)))


def test_times_wait_for_the_rate_that_a_socket_tells(open_socket):
    push = open_socket(zmq.PUSH)
    keys = {"start": "100ms", "samples": "500ms", "schedule": [{"at": "0.4s", "enabled": True}]}
    input = f"pull+{push.last_endpoint.decode()}"
    with running("injector", input=input, output="out.npy", enabled=False, **keys) as block:
        for start in range(0, 700, 70):
            send_samples(push, RAMP[start : start + 70], start, rate=1000.0)
        block.finish()
    assert np.array_equal(np.load("out.npy") == RAMP[100:600], np.arange(100, 600) < 400)


def test_a_stream_that_ends_before_its_start_is_refused(open_socket):
    push = open_socket(zmq.PUSH)
    with running("sink", input=f"pull+{push.last_endpoint.decode()}", start="2k") as block:
        send_samples(push, RAMP, 0)
        send_end(push, 1000)
        with pytest.raises(InputError, match="leaves nothing of the input's 1,000 samples"):
            block.finish()


def test_a_config_takes_multiples_and_times(tmp_path):
    (tmp_path / "c.toml").write_text(
        "[blocks.source]\nseed = 1\nrate = '48k'\nsamples = '250ms'\nrotate_bytes = '1M'\n"
        "checkpoint_seconds = '1min'\nschedule = [{at = '0.1s', rho = 0.1}, {at = '2k', rho = 0.9}]"
    )
    (spec,) = load_config(tmp_path / "c.toml", tmp_path)
    assert (spec.rate, spec.rotate_bytes, spec.checkpoint_seconds) == (48_000, 10**6, 60)
    schedule = [{"at": entry["at"], **entry["params"]} for entry in spec.schedule]
    run_block("source", output="x.npy", seed=1, rate="48k", samples="250ms", schedule=schedule)
    changes = [{"at": 2000, "params": {"rho": 0.9}}, {"at": 4800, "params": {"rho": 0.1}}]
    assert np.array_equal(np.load("x.npy"), noise_with_changes(1, 12_000, changes))


def test_a_live_change_can_be_set_at_a_time():
    with running("source", rate=8000, realtime=True) as block:
        assert block.ask("set", params={"rho": 0.1}, at="2h")["at"] == 57_600_000


def test_a_repeat_follows_the_last_pass_in_time():
    options = ReadOptions(time="2001-09-09T01:46:40")
    with open_input("in.wav", options, Waiter(), start=500, loop=True) as reader:
        assert [reader.read().time - 1e9 for _ in range(3)] == [0.5, 1, 1.5]
