"""A block that declares a delay, whose output the runtime aligns with its input."""

import json

import msgspec
import numpy as np
import pytest
import zmq

from gsstream import Block, run_block
from gsstream.runtime.delay import DelayCompensator
from gsstream.runtime.schedule import Schedule
from gsstream.streams import Buffer
from tests.processes import ANY_PORT, receive_all, send_end, send_samples
from tests.runtime.running import running

DELAY = 50
SAMPLES = np.random.default_rng(0).integers(1, 99, (1000, 3)).astype(np.float32)
ONE = SAMPLES[:, 0].copy()


class LookAhead(Block):
    """y[n] = gain × (x[n] + x[n + DELAY]), so a tail that is flushed too soon shows."""

    class Settings(msgspec.Struct, frozen=True):
        gain: float = 1.0

    delay = DELAY

    def __init__(self, settings):
        super().__init__(settings)
        self.gain, self.past, self.zeros = settings.gain, np.full(DELAY, np.nan, np.float32), 0

    def process(self, samples):
        joined = np.concatenate((self.past, samples))
        self.past = joined[-DELAY:]
        return self.gain * (joined[:-DELAY] + samples)

    def flush(self, zeros):
        self.zeros += len(zeros)
        return self.process(zeros)

    def parameters(self):
        return {"gain": self.gain}

    def apply(self, parameters):
        self.gain = parameters["gain"]

    def status(self):
        return {"zeros": self.zeros}

    def get_state(self):
        return {"gain": self.gain, "past": self.past}

    def set_state(self, state):
        vars(self).update(state)


def expected(x):
    y = x.copy()
    y[:-DELAY] += x[DELAY:]
    return y


@pytest.fixture(autouse=True)
def look_ahead(register, tmp_path, monkeypatch):
    register(LookAhead)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("buffer", [7, DELAY, 333])
@pytest.mark.parametrize("samples", [ONE, SAMPLES, ONE[:20], ONE[:0]], ids=lambda x: str(x.shape))
def test_as_many_samples_come_out_aligned_with_each_change_at_its_index(samples, buffer):
    np.save("in.npy", samples)
    schedule = [{"at": 10, "gain": 2}, {"at": 990, "gain": 4}]  # The second is in the flush.
    keys = {"channel": "all", "buffer": buffer, "schedule": schedule}
    status = run_block("mine", input="in.npy", output="out.npy", **keys)
    wanted = expected(samples)
    wanted[10:] *= 2
    wanted[990:] *= 2
    assert np.array_equal(np.load("out.npy"), wanted)
    assert (status["index"], status["zeros"]) == (len(samples), DELAY if len(samples) else 0)


def test_a_stated_length_counts_the_input():
    np.save("in.npy", ONE)
    run_block("mine", input="in.npy", output="out.npy", samples=300, buffer=64)
    assert np.array_equal(np.load("out.npy"), expected(ONE[:300]))


def test_tags_origins_and_the_senders_changes_stay_with_their_samples():
    block = LookAhead(LookAhead.Settings())
    delay, outputs = DelayCompensator(block, Schedule(block)), []
    for start in range(0, 300, 100):
        at, origin = start + 99, {"seed": start // 200}
        marks = {"tags": ((at, b"tag"),), "changes": ({"at": at, "params": {}},)}
        outputs += delay.process(Buffer(ONE[start : start + 100], start, origin=origin, **marks))
    outputs += delay.flush()
    assert [
        (out.index, out.origin["seed"], [at for at, _ in out.tags], [c["at"] for c in out.changes])
        for out in outputs
    ] == [
        (0, 0, [], []),
        (50, 0, [99], [99]),
        (150, 0, [199], [199]),
        (200, 1, [], []),
        (250, 1, [299], [299]),
    ]


def test_a_gap_and_a_restart_stay_in_place_on_sockets(open_socket):
    push = open_socket(zmq.PUSH)
    input = f"pull+{push.last_endpoint.decode()}"
    with running("mine", input=input, output=f"push+{ANY_PORT}") as block:
        pull = open_socket(zmq.PULL, block.endpoints[0])
        send_samples(push, ONE[:200], 0)
        send_samples(push, ONE[300:320], 300)  # shorter than the delay
        send_samples(push, ONE[400:430], 0, stream="next")
        send_samples(push, ONE[430:500], 30, stream="next")
        send_end(push, 100, stream="next")
        headers, samples = receive_all(pull)
        status = block.finish()
    runs = ONE[:200], ONE[300:320], ONE[400:500]
    assert np.array_equal(samples, np.concatenate([expected(run) for run in runs]))
    places = [(h["stream"], h["index"] + k) for h in headers for k in range(h["count"])]
    before = [("s", index) for index in (*range(200), *range(300, 320))]
    assert places == before + [("next", index) for index in range(100)]
    assert (status["lost"], status["restarts"], headers[-1]["index"]) == (100, 1, 100)


def test_a_resume_after_a_crash_is_exact_and_keeps_the_metadata(monkeypatch):
    SAMPLES.tofile("in.sigmf-data")
    captures = [{"core:sample_start": at, "core:frequency": at + 1.0} for at in (0, 380)]
    described = {"core:datatype": "rf32_le", "core:num_channels": 3, "core:version": "1.0.0"}
    with open("in.sigmf-meta", "w") as file:
        json.dump({"global": described, "captures": captures, "annotations": []}, file)
    keys = {"input": "in.sigmf-meta", "output": "out.sigmf-meta", "channel": "all", "buffer": 40}
    keys |= {"checkpoint": "state", "checkpoint_seconds": 1e-9}

    def crash(self, buffer):
        if buffer.index > 400:
            raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(LookAhead, "observe", crash)
        with pytest.raises(MemoryError):
            run_block("mine", **keys)
    for _ in range(2):  # The second finds the work done.
        assert run_block("mine", **keys)["samples"] == 1000
        assert np.array_equal(np.fromfile("out.sigmf-data", "<f4"), expected(SAMPLES).ravel())
    with open("out.sigmf-meta") as file:
        stored = json.load(file)["captures"]
    assert [(c["core:sample_start"], c["core:frequency"]) for c in stored] == [(0, 1), (380, 381)]


@pytest.mark.parametrize("stopped", ["sender", "block"])
def test_a_stop_with_a_checkpoint_sends_no_tail_that_the_resume_would_change(open_socket, stopped):
    def run(first, last, stop):
        push = open_socket(zmq.PUSH)
        ends = {"input": f"pull+{push.last_endpoint.decode()}", "output": f"push+{ANY_PORT}"}
        with (
            running("sink", checkpoint="sender.state", **ends) as sender,
            running(
                "mine", checkpoint="state", **ends | {"input": f"pull+{sender.endpoints[0]}"}
            ) as block,
        ):
            pull = open_socket(zmq.PULL, block.endpoints[0])
            send_samples(push, ONE[first:last], first)
            if stop:
                block.status_when(lambda status: status["index"] == last - DELAY)
                (sender if stopped == "sender" else block).ask("stop")
            else:
                send_end(push, last)
            headers, samples = receive_all(pull)
            assert headers[-1].get("paused", False) == stop
            return samples

    assert np.array_equal(np.concatenate((run(0, 400, True), run(400, 1000, False))), expected(ONE))


def test_times_stay_with_their_samples_through_drift_and_a_step():
    block = LookAhead(LookAhead.Settings())
    delay, outputs = DelayCompensator(block, Schedule(block)), []

    def time_of(index):
        return 1000 + index / 100 * 1.0005 + 60 * (index >= 800)

    for start in range(0, 1000, 100):
        outputs += delay.process(Buffer(ONE[start : start + 100], start, 100, time=time_of(start)))
    outputs += delay.flush()
    wanted = [time_of(out.index) for out in outputs]
    assert [out.time for out in outputs] == pytest.approx(wanted, abs=6e-4)
