import signal
import sys

import numpy as np
import pytest
import zmq

from gsstream import run_block
from gsstream.runtime import pacing
from gsstream.runtime.envelope import Envelope
from gsstream.streams import Buffer
from tests.processes import ANY_PORT, receive_all, status_when


@pytest.mark.parametrize(
    ("arguments", "side", "number"),
    [
        (("/dev/zero", f"push+{ANY_PORT}"), "output", signal.SIGINT),
        (("/dev/zero", f"rep+{ANY_PORT}"), "output", signal.SIGTERM),
        (("/dev/zero", "-"), "output", signal.SIGTERM),
        (("pull+ipc://nobody", f"push+{ANY_PORT}"), "input", signal.SIGINT),
    ],
)
def test_a_blocked_block_says_so_and_ends_on_a_signal(launch, open_socket, arguments, side, number):
    block = launch("record", *arguments, "--control", ANY_PORT)
    if arguments[1].startswith("push"):
        open_socket(zmq.PULL, block.sends_on(), rcvhwm=1)
    status_when(block.control(), lambda status: status["waiting"] == side)
    block.popen.send_signal(number)
    block.popen.wait()
    block.finish()


def test_ctrl_c_sends_the_end_mark(launch, open_socket):
    block = launch("record", "/dev/zero", f"push+{ANY_PORT}", "--realtime", "--rate", 1000)
    pull = open_socket(zmq.PULL, block.sends_on())
    pull.poll()
    block.popen.send_signal(signal.SIGINT)
    headers, samples = receive_all(pull)
    block.finish()
    assert headers[-1]["index"] == len(samples) > 0


def test_pacing_does_not_drift_however_late_each_wake_up_is(monkeypatch):
    class LateClock:
        now = 100.0

        def sleep_until(self, moment):
            self.now = max(self.now, moment) + 0.004

    clock = LateClock()
    monkeypatch.setattr(pacing.time, "monotonic", lambda: clock.now)
    pacer, buffer = pacing.Pacer(clock), Buffer(np.zeros(441), rate=44_100)
    for _ in range(10_000):
        pacer.rest(pacer.duration(buffer))
    assert clock.now == pytest.approx(200.004, abs=1e-6)


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_the_envelope_keeps_every_extreme(size):
    samples = np.random.default_rng(0).standard_cauchy(2000).view(complex)
    envelope = Envelope()
    assert envelope.view()["low"] == []
    for start in range(0, 1000, size):
        envelope.update(Buffer(samples[start : start + size], start, rate=1000))
    view, rails = envelope.view(), samples.view(float).reshape(100, 20)
    assert (view["low"], view["high"]) == (rails.min(1).tolist(), rails.max(1).tolist())


def test_an_empty_stream_still_makes_its_file(tmp_path):
    run_block("source", output=tmp_path / "empty.npy", samples=0)
    run_block("sink", input=tmp_path / "empty.npy", output=tmp_path / "copy.npy")
    assert np.load(tmp_path / "copy.npy").shape == (0,)


def test_a_users_own_block_is_found_by_its_entry_point(tmp_path, monkeypatch):
    (tmp_path / "doubling.py").write_text(
        "import gsstream\nclass Double(gsstream.Block):\n"
        "    def process(self, samples): return 2 * samples\n"
    )
    (info := tmp_path / "doubling-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: doubling\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[gsstream.blocks]\ndouble = doubling:Double\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "doubling", raising=False)
    np.save(tmp_path / "in.npy", [1.0, 2.0])
    run_block("double", input=tmp_path / "in.npy", output=tmp_path / "out.npy")
    assert np.load(tmp_path / "out.npy").tolist() == [2, 4]
