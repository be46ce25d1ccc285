"""The time of a live input's samples."""

import json
import time
from dataclasses import asdict
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import zmq

from gsstream.runtime import clock
from gsstream.streams import Buffer
from gsstream.utc import read_utc
from tests.runtime.running import running

START, RATE, SIZE = 1.8e9, 100.0, 50
SAMPLES = np.zeros(SIZE, np.float32)


@pytest.fixture
def receive(monkeypatch):
    """Stamp buffers that are `taken` then, and have a `delay`, by a clock that is so much `off`."""
    now = SimpleNamespace(true=0.0, off=0.0)
    fake = SimpleNamespace(time=lambda: START + now.true + now.off, monotonic=lambda: now.true)
    monkeypatch.setattr(clock, "time", fake)

    def run(taken, delay=0.0, off=0.0, stream=None):
        stream, times = stream or clock.StreamClock(), []
        for n, (at, late, now.off) in enumerate(np.broadcast(taken, delay, off)):
            now.true = max(now.true, at + SIZE / RATE + late)
            stream.stamp(buffer := Buffer(SAMPLES, n * SIZE, RATE), True)
            times.append(buffer.time - START)
        assert np.diff(times).min() > 0.998 * SIZE / RATE  # Nothing is reordered or doubled.
        return np.array(times)

    return run


@pytest.mark.parametrize("ppm", [-50, 50])
def test_a_rate_error_and_jitter_are_steered_out(receive, ppm):
    taken = np.arange(14_400) * 0.5 * (1 + ppm * 1e-6)  # two hours, which drift by 0.36 s
    delay = np.random.default_rng(0).exponential(0.02, len(taken))
    assert np.abs(receive(taken, delay) - taken)[400:].max() < 0.04


def test_a_clock_that_is_set_is_followed_at_once_forward_and_slowly_back(receive):
    taken = np.arange(8000) * 0.5
    after = taken >= 100
    assert (receive(taken, off=3600 * after) - taken)[230:] == pytest.approx(3600, abs=0.01)
    back = receive(taken + 4000, off=-2.0 * after) - taken - 4000
    assert back[-1] == pytest.approx(-2, abs=0.02)


def test_a_backlog_is_no_step(receive):
    taken = np.arange(1000) * 0.5
    delay = np.where(taken >= 100, np.maximum(0, 60 - 0.5 * (taken - 100)), 0)
    assert np.abs(receive(taken, delay) - taken).max() < 0.15


def test_an_input_that_comes_all_at_once_keeps_its_rate(receive):
    assert receive(np.zeros(1000)) == pytest.approx(np.arange(1000) * 0.5)


def test_a_resume_does_not_go_back_with_the_clock(receive):
    first = clock.StreamClock()
    last = receive(np.arange(10) * 0.5, stream=first)[-1]
    assert receive([6, 6.5], off=-100, stream=clock.StreamClock(**asdict(first)))[0] == last + 0.5


@pytest.mark.parametrize(
    ("sent", "keys", "expected"),
    [
        (1.7e9, {}, 1.7e9),
        (1.7e9, {"start": "22:13:20.75"}, 1.7e9 + 0.75),
        (1.7e9, {"time": "2001-09-09T01:46:40"}, 1e9),
        (None, {"time": "2001-09-09T01:46:40"}, 1e9),
        (None, {}, None),
        ("a sender's own key", {}, None),
    ],
)
def test_time_crosses_the_wire_and_goes_into_sigmf(open_socket, tmp_path, sent, keys, expected):
    sender, receiver = open_socket(zmq.PUSH), open_socket(zmq.PULL)
    source, sink = (socket.getsockopt_string(zmq.LAST_ENDPOINT) for socket in (sender, receiver))
    outputs, before = [f"push+{sink}?bind=false", tmp_path / "x.sigmf-meta"], time.time()
    with running("sink", input=f"pull+{source}", output=outputs, **keys):
        header = {"v": 1, "type": "samples", "stream": "s", "index": 0, "count": 100, "rate": RATE}
        packed = msgpack.packb(header | {"dtype": "float32", "time": sent})
        sender.send_multipart([packed, bytes(400)])
        found = msgpack.unpackb(receiver.recv_multipart()[0])["time"]
        sender.send_multipart([msgpack.packb(header | {"type": "end", "index": 100}), b""])
        receiver.recv_multipart()
    assert found == expected if expected else before - 1 <= found <= time.time()
    [capture] = json.loads((tmp_path / "x.sigmf-meta").read_text())["captures"]
    assert float(read_utc(capture["core:datetime"])) == pytest.approx(found, abs=1e-6)
