import json
import os
import re
import signal
import tempfile

import numpy as np
import psutil
import pytest
import zmq

from gsstream import InputError, run_pipeline
from gsstream.runtime.pipeline.config import load_config
from tests.processes import ANY_PORT, receive_all, status_when, until
from tests.runtime.expected import noise_with_changes

CHAIN = f"""
[blocks.source]
seed = 4
rate = 1e6
realtime = true
control = "{ANY_PORT}"
{{source}}

[blocks.store]
type = "sink"
from = "source"
output = "out.f32"
control = "{ANY_PORT}"
{{sink}}
"""
RESTART = "checkpoint = '{}'\ncheckpoint_seconds = 0.1\nrestart = true"


@pytest.fixture
def chain(launch, tmp_path):
    def start(source="", sink=""):
        (tmp_path / "chain.toml").write_text(CHAIN.format(source=source, sink=sink))
        return launch("run", "chain.toml")

    return start


def flowing(runner, name, beyond=0):
    """A control client of a block, and its status once samples have passed it."""
    client = runner.control(name=name)
    return client, status_when(client, lambda status: status["samples"] > beyond)


def count_of(runner, name):
    return int(runner.wait_for(rf"{name}: (?:stopped after )?([\d,]+) samples").replace(",", ""))


def test_the_demo_follows_its_change(launch):
    demo = launch("run", "demo")
    rows = [line.split() for line in demo.finish().decode().splitlines()]
    table = {row[0]: row[1:] for row in rows if row and re.fullmatch(r"[\d,]+", row[0])}
    for sample, rho in (("1,000,000", 0.5), ("2,000,000", 0.8)):
        estimates, truths = np.float64(table[sample][4:-2]).reshape(-1, 2).T
        assert truths[3] == rho
        assert estimates == pytest.approx(truths, rel=0.12)
    assert count_of(demo, "sink") == 2_000_000


def test_a_schedule_and_a_fork_under_a_long_tmpdir(tmp_path, monkeypatch):
    (too_long_for_a_socket := tmp_path / ("x" * 100)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(too_long_for_a_socket))
    (tmp_path / "fork.toml").write_text(
        "[blocks.source]\nseed=4\nsamples=200_000\n"
        "schedule=[{at=70_001, rho=0.9}, {at=5, params={correlation=[1]}}]\n"
        "[blocks.a]\ntype='sink'\nfrom='source'\noutput='a.npy'\n"
        "[blocks.b]\ntype='sink'\nfrom='source'\noutput='b.sigmf-meta'\n"
    )
    statuses = run_pipeline(tmp_path / "fork.toml")
    changes = [{"at": 5, "params": {"correlation": [1]}}, {"at": 70_001, "params": {"rho": 0.9}}]
    expected = noise_with_changes(4, 200_000, changes)
    assert [status["samples"] for status in statuses.values()] == [200_000] * 3
    assert np.array_equal(np.load(tmp_path / "a.npy"), expected)
    assert (tmp_path / "b.sigmf-data").read_bytes() == expected.tobytes()
    assert "70001" in json.dumps(json.loads((tmp_path / "b.sigmf-meta").read_text()))


def test_ctrl_c_ends_the_pipeline_with_nothing_lost(chain, tmp_path):
    runner = chain()
    flowing(runner, "store")
    runner.popen.send_signal(signal.SIGINT)
    runner.finish()
    assert count_of(runner, "source") == (tmp_path / "out.f32").stat().st_size // 4


def test_no_process_outlives_a_killed_runner(chain):
    runner = chain()
    flowing(runner, "store")
    workers = psutil.Process(runner.popen.pid).children()
    assert len(workers) == 2
    runner.kill()
    runner.finish(-signal.SIGKILL)  # This waits until every worker has closed its pipes.
    assert count_of(runner, "source") > 0


def test_a_crash_stops_the_pipeline_with_that_blocks_error(chain):
    runner = chain()
    os.kill(flowing(runner, "store")[1]["pid"], signal.SIGKILL)
    runner.finish(1)
    assert runner.log.endswith("error: block 'store': killed by SIGKILL\n")


def test_a_users_mistake_in_one_block_stops_the_pipeline(chain, tmp_path):
    (tmp_path / "out.f32").write_text("precious")
    runner = chain()
    runner.finish(2)
    assert re.search("error: block 'store': .*out.f32.*force", runner.log)
    assert (tmp_path / "out.f32").read_text() == "precious"


def test_crashed_blocks_restart_and_every_sample_is_accounted_for(chain, tmp_path):
    runner = chain(RESTART.format("a"), RESTART.format("b"))
    for name in ("source", "store"):
        seen = flowing(runner, "store")[1]["samples"]
        os.kill(flowing(runner, name, seen + 200_000)[1]["pid"], signal.SIGKILL)
        runner.control_endpoint(1, name)
    flowing(runner, "store", flowing(runner, "store")[1]["samples"])
    runner.control(name="source").stop()
    runner.finish()

    kept, made = np.fromfile(tmp_path / "out.f32", np.float32), count_of(runner, "source")
    gaps = re.findall(r"store: gap: ([\d,]+) samples lost before sample ([\d,]+)", runner.log)
    present = np.ones(made, bool)
    for lost, end in ([int(text.replace(",", "")) for text in gap] for gap in gaps):
        present[end - lost : end] = False
    assert np.array_equal(kept, noise_with_changes(4, made, [])[present])
    assert "afresh" not in runner.log


def test_a_receiver_that_missed_the_end_is_told_what_it_lost(chain):
    runner = chain("", "checkpoint = 'b'\ncheckpoint_seconds = 1000\nrestart = true")
    sink = psutil.Process(flowing(runner, "store")[1]["pid"])
    source, status = flowing(runner, "source")
    sink.suspend()
    source.stop()
    until(lambda: not psutil.pid_exists(status["pid"]))
    sink.kill()
    runner.finish()
    assert re.search(r"store: stopped after 0 samples, [\d,]+ lost in 1 gap", runner.log)


def test_a_sender_ends_when_its_receiver_has_had_enough(chain, tmp_path):
    chain("", "samples = 1000").finish()
    assert (tmp_path / "out.f32").stat().st_size == 4000


def test_only_starts_one_block_of_a_shared_config(launch, open_socket, tmp_path):
    (tmp_path / "shared.toml").write_text(
        f"[blocks.source]\nseed=4\nsamples=999\noutput='push+{ANY_PORT}'\n"
        "[blocks.injector]\ninput='pull+ipc://elsewhere'\nmodel='only-on-the-other-machine.toml'\n"
    )
    runner = launch("run", "shared.toml", "--only", "source")
    _, samples = receive_all(open_socket(zmq.PULL, runner.sends_on()))
    runner.finish()
    assert np.array_equal(samples, noise_with_changes(4, 999, []))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[block.source]", "did you mean 'blocks'"),
        ("version = 2\n[blocks.source]", "version 2"),
        ("version = '1'\n[blocks.source]", "must not be quoted"),
        ("[blocks.source]\nmodel = ''", "model is empty"),
        ("[blocks.source]\nsamples = '10s'", "no sample rate"),
        ("[blocks.source]\nmirror = 'sourc'", "did you mean 'source'"),
        ("[blocks.sorce]", r"\[blocks.sorce\].*did you mean 'source'"),
        ("[blocks.source]\ngama_g = 1", r"\[blocks.source\].*'gama_g'.*'gamma_g'"),
        ("[blocks.source]\nrealtme = true", "did you mean 'realtime'"),
        ("[blocks.source]\nrealtime = true", "rate"),
        ("[blocks.source]\nrate = 'fast'", "key 'rate'"),
        ("[blocks.source]\nrho = 2", "rho"),
        ("[blocks.source]\nmodel = 'papr'", "did you mean 'paper'"),
        ("[blocks.source]\nmodel = {alpha = 1}", "missing parameter"),
        ("[blocks.source]\nschedule = [{rho = 1}]", "needs 'at'"),
        ("[blocks.source]\nschedule = [{at = 5, roh = 1}]", "schedule at 5.*'rho'"),
        ("[blocks.source]\nrestart = true", "checkpoint"),
        ("[blocks.sink]", "needs an 'input'"),
        ("[blocks.source]\n[blocks.sink]\nfrom = 'sourc'", "did you mean 'source'"),
        ("[blocks.sink]\nfrom = 'sink'", "circle"),
        ("[blocks.sink]\ninput = 'a.f32'\noutput = './a.f32'", "named twice"),
        ("[blocks.source\n", "line 1"),
    ],
)
def test_a_config_error_names_the_file_and_the_key(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{cause}"):
        load_config(tmp_path / "bad.toml", tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_is_read_as_editors_save_it(tmp_path, encoding):
    text = "# γ\r\n[blocks.source]\r\nsamples = 1e6\r\n"
    (tmp_path / "saved.toml").write_bytes(text.encode(encoding))
    assert load_config(tmp_path / "saved.toml", tmp_path)[0].samples == 1_000_000
