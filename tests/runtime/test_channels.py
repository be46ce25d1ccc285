"""Several channels through the runner."""

import os

import msgspec
import numpy as np
import pytest
import soundfile
import zmq

from gsstream import Block, InputError, NoiseGenerator, load_model, run_block
from gsstream.runtime.block import BLOCKS
from tests.processes import ANY_PORT, send_end, send_samples
from tests.runtime.running import running

SAMPLES = np.random.default_rng(0).integers(-9, 9, (3000, 3)).astype(np.float32)


class Integrator(Block):
    """A user's block with state, a live parameter and a log, that knows only one channel."""

    class Settings(msgspec.Struct, frozen=True):
        gain: float = 1.0

    report_columns = ("total",)
    live_settings = ("gain",)

    def __init__(self, settings):
        super().__init__(settings)
        self.total, self.gain = 0.0, settings.gain

    def process(self, samples):
        sums = self.total + np.cumsum(samples)  # This would flatten several channels.
        self.total = float(sums[-1]) if len(sums) else self.total
        return (self.gain * sums).astype(np.float32)

    def parameters(self):
        return {"gain": self.gain}

    def apply(self, parameters):
        self.gain = parameters["gain"]

    def reports(self, final=False):
        return [{"total": self.total}] * final

    def get_state(self):
        return {"total": self.total, "gain": self.gain}

    def set_state(self, state):
        vars(self).update(state)


@pytest.fixture(autouse=True)
def integrator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", SAMPLES)
    find = BLOCKS.find
    monkeypatch.setattr(BLOCKS, "find", lambda name: Integrator if name == "mine" else find(name))


def test_a_one_channel_block_gets_an_instance_for_each_and_resumes(tmp_path):
    keys = {"input": "in.npy", "channel": "all", "output": "out.npy", "checkpoint": "c"}
    keys |= {"rate": 1000, "schedule": [{"at": 2000, "gain": 3}]}
    with running("mine", **keys, realtime=True) as block:
        block.status_when(lambda status: status["samples"] > 0)
    stopped_at = block.finish()["samples"]
    assert run_block("mine", **keys, gain=2, log="log.csv")["samples"] == 3000
    gains = np.repeat([1, 2, 3], [stopped_at, 2000 - stopped_at, 1000])
    assert np.array_equal(np.load("out.npy"), gains[:, None] * SAMPLES.cumsum(0))
    rows = np.loadtxt("log.csv", delimiter=",", skiprows=1)
    assert rows.tolist() == [[total, k] for k, total in enumerate(SAMPLES.sum(0))]


@pytest.mark.parametrize(
    ("type_name", "keys", "expected"),
    [
        ("sink", {}, SAMPLES[:2500]),
        ("sink", {"channel": 2}, SAMPLES[:2500, 2]),
        ("mine", {"start": 10}, SAMPLES[10:2510].cumsum(0)),
    ],
)
def test_a_socket_brings_all_its_channels_or_the_chosen_one(type_name, keys, expected):
    output = f"push+{ANY_PORT}"
    with running("sink", input="in.npy", channel="all", output=output, buffer=700) as sender:
        input = f"pull+{sender.endpoints[0]}"
        status = run_block(type_name, input=input, output="out.npy", samples=2500, **keys)
    assert status["samples"] == 2500
    assert np.array_equal(np.load("out.npy"), expected)


@pytest.mark.parametrize(
    ("keys", "cause"), [({"channel": 1}, "not among the stream's 1"), ({"channels": 2}, "has 1 ")]
)
def test_channels_that_a_stream_lacks_are_refused(open_socket, keys, cause):
    push = open_socket(zmq.PUSH)
    with running("sink", input=f"pull+{push.last_endpoint.decode()}", **keys) as block:
        send_samples(push, np.ones(5, "f4"), 0)
        send_end(push, 5)
        with pytest.raises(InputError, match=cause):
            block.finish()


def test_raw_samples_are_interleaved_and_an_empty_stream_keeps_its_channels():
    SAMPLES.tofile("in.f32")
    run_block("sink", input="in.f32", channels=3, output="out.npy")
    assert np.array_equal(np.load("out.npy"), SAMPLES)
    with pytest.raises(InputError, match="has 3 channels, not 2"):
        run_block("sink", input="in.npy", channels=2)
    run_block("sink", input="in.f32", channels=2, iq=True, output="iq.npy")
    assert np.array_equal(np.load("iq.npy"), SAMPLES.ravel().view("c8").reshape(-1, 2))
    run_block("sink", input="in.f32", channels=3, output="none.npy", samples=0)
    assert np.load("none.npy").shape == (0, 3)


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("in.npy", {"channel": "all", "start": 5}, SAMPLES[5:]),
        ("in.npy", {"channel": 1}, SAMPLES[:, 1]),
        ("in.f32", {"channels": 3, "format": "rf32_le"}, SAMPLES),
        ("in.f32", {"channels": 3, "format": "rf32_le", "channel": 2}, SAMPLES[:, 2]),
    ],
)
def test_a_pipe_brings_channels_as_a_file_does(tmp_path, content, keys, expected):
    SAMPLES.tofile("in.f32")
    os.mkfifo("pipe")
    with running("sink", input="pipe", output="out.npy", **keys) as block:
        (tmp_path / "pipe").write_bytes((tmp_path / content).read_bytes())
        block.finish()
    assert np.array_equal(np.load("out.npy"), expected)


def test_a_paced_source_of_several_channels_counts_rows_and_resumes():
    keys = {"output": "out.wav", "channels": 3, "rate": 1000, "samples": "5s", "seed": 1}
    with running("source", **keys, checkpoint="c", realtime=True) as block:
        block.status_when(lambda status: status["samples"] > 0)
    assert block.finish()["samples"] % 20 == 0  # Each paced buffer is 20 ms of every channel.
    assert run_block("source", **keys, checkpoint="c")["samples"] == 5000
    expected = NoiseGenerator(load_model("paper"), seed=1, channels=3).generate(5000)
    assert np.array_equal(soundfile.read("out.wav", dtype="float32")[0], expected)
    with pytest.raises(InputError, match="another channels"):
        run_block("source", **keys | {"channels": 2}, checkpoint="c")
