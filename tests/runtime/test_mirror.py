"""Blocks that follow the twins of a stand-in monitor."""

import json

import msgpack
import numpy as np
import pytest
import zmq

from gsstream import InputError, NoiseGenerator, load_model, run_block
from gsstream.noise.base import model_from_table, model_to_table
from gsstream.runtime.pipeline.config import load_config
from tests.processes import ANY_PORT, receive, send_samples
from tests.runtime.running import running

LOUD, SOFT = ({"kind": "gaussian", "gamma": gamma} for gamma in (0.3, 0.01))


class Monitor:
    def __init__(self, socket):
        self.socket, self.endpoint = socket, socket.last_endpoint.decode()

    def await_subscriber(self):
        while self.socket.recv() != b"\x01":
            pass

    def publish(self, twin, twin_index=1, type="estimate"):
        fields = {"v": 1, "type": type, "stream": "s", "twin": twin, "twin_index": twin_index}
        self.socket.send_multipart([msgpack.packb(fields), b""])


@pytest.fixture
def monitor(open_socket, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Monitor(open_socket(zmq.XPUB, xpub_verbose=1))


def mirror_when(block, **counts):
    return block.status_when(lambda status: counts.items() <= status["mirror"].items())["mirror"]


def test_twins_are_live_changes_that_a_resumed_run_keeps(monitor):
    keys = {"model": "paper", "seed": 1, "rate": 8000, "samples": "1min", "checkpoint": "c"}
    keys |= {"output": "out.sigmf-meta", "mirror": monitor.endpoint}
    with running("source", **keys, realtime=True) as block:
        monitor.await_subscriber()
        assert block.status_when(lambda status: status["samples"])["mirror"]["age"] is None
        for number, twin in enumerate((LOUD, SOFT), 1):
            monitor.publish(None)
            monitor.publish(twin, number)
            mirror_when(block, updates=number)
            index = block.ask("get")["index"]
            block.status_when(lambda status, index=index: status["index"] > index)
    final = run_block("source", **keys)
    assert final["mirror"]["updates"] == 2
    assert final["mirror"]["age"] > block.finish()["mirror"]["age"] > 0

    with open("out.sigmf-meta") as file:
        first, second = (entry["core:sample_start"] for entry in json.load(file)["annotations"])
    noise, pieces = NoiseGenerator(load_model("paper"), seed=1), []
    for twin, end in ((LOUD, first), (SOFT, second), (SOFT, 480_000)):
        pieces.append(noise.generate(end - noise.index))
        noise.set_model(model_from_table(twin))
    assert np.array_equal(np.fromfile("out.sigmf-data", "f4"), np.concatenate(pieces))


def test_bad_updates_leave_the_last_good_model_and_its_age(monitor, tmp_path):
    (tmp_path / "site.toml").write_text("kind = 'gaussian'\ngamma = 1")
    np.save("site.npy", np.random.default_rng(0).normal(size=100_000))
    recording = {"kind": "recording", "file": str(tmp_path / "site.npy")}
    bad_twins = [
        "site.toml",
        {"model": "site.toml"},
        {"kind": "sum", "parts": {"a": {"model": str(tmp_path / "site.toml")}}},
        recording,
        {"kind": "sum", "parts": {"a": recording}},
        {"kind": "gaussian", "gamma": -1},
        {"kind": "gaussian", "gamma": float("inf")},
        {"kind": "from a later release"},
        {},
    ]
    with running("source", rate=8000, realtime=True, mirror=f"pub+{monitor.endpoint}") as block:
        monitor.await_subscriber()
        monitor.publish(LOUD)
        age = mirror_when(block, updates=1)["age"]
        monitor.publish(LOUD)
        monitor.socket.send(b"\xc1")
        for count, twin in enumerate(bad_twins, 2):
            monitor.publish(twin, count)
            status = mirror_when(block, refused=count)
        assert (status["updates"], status["age"] > age) == (1, True)
        assert status["error"]
        assert block.ask("get")["params"] == LOUD


def test_files_wait_for_the_first_twin(monitor):
    keys = {"output": "out.npy", "samples": 1000, "rate": 8000, "seed": 1}
    with running("source", **keys, mirror=monitor.endpoint) as block:
        monitor.await_subscriber()
        monitor.publish(SOFT)
        monitor.publish({"kind": "a bad one just behind it"}, 2)
        block.finish()
    expected = NoiseGenerator(model_from_table(SOFT), seed=1).generate(1000)
    assert np.array_equal(np.load("out.npy"), expected)
    with running("source", **keys, mirror=monitor.endpoint, force=True) as block:
        monitor.await_subscriber()
        monitor.publish(None, type="end")
        with pytest.raises(InputError, match="ended before"):
            block.finish()


def test_an_injector_holds_up_no_signal_and_keeps_only_the_newest_twin(monitor, open_socket):
    push, signal = open_socket(zmq.PUSH), np.ones(40_000, np.float32)
    ends = {"input": f"pull+{push.last_endpoint.decode()}", "output": f"push+{ANY_PORT}"}
    with running("injector", **ends, seed=1, mirror=monitor.endpoint) as block:
        pull = open_socket(zmq.PULL, block.endpoints[0])
        monitor.await_subscriber()
        send_samples(push, signal, 0, rate=8000.0)
        assert np.array_equal(receive(pull)[1], signal)
        for number, twin in enumerate((model_to_table(load_model("paper")), LOUD, SOFT), 1):
            monitor.publish(twin, number)
            mirror_when(block, updates=number)
        send_samples(push, signal, len(signal), rate=8000.0)
        header, noisy = receive(pull)
    assert header["changes"] == [{"at": len(signal), "params": {"model": SOFT}}]
    assert noisy.var() == pytest.approx(2 * 0.01**2, rel=4 * np.sqrt(2 / len(signal)))


def test_a_config_may_name_the_monitor(tmp_path):
    def mirror_of(monitor_keys):
        (tmp_path / "c.toml").write_text(
            "[blocks.source]\nrate = 1\nmirror = 'watch'\n"
            f"[blocks.watch]\ninput = '-'\n{monitor_keys}"
        )
        source, watch = load_config(tmp_path / "c.toml", tmp_path)
        return source.mirror, watch.publish

    mirror, publish = mirror_of("type = 'estimator'")
    assert mirror == publish.replace("pub+", "sub+")
    public = "type = 'estimator'\npublish = 'pub+tcp://*:{}?wait=1'"
    assert mirror_of(public.format(5560))[0] == "sub+tcp://127.0.0.1:5560"
    for keys, cause in ((public.format(0), "fixed port"), ("type = 'sink'", "no reports")):
        with pytest.raises(InputError, match=cause):
            mirror_of(keys)
