"""A change comes at the sample that was promised, a `set` stalls nothing, and `stop` stops."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from gsstream import InputError, run_block
from gsstream.runtime.block import Block
from gsstream.runtime.schedule import Schedule
from gsstream.streams import Buffer
from tests.processes import ANY_PORT, PATIENCE, receive, until
from tests.runtime.running import running


def test_no_change_is_promised_at_a_sample_that_was_sent_before_a_kill(
    launch, open_socket, tmp_path
):
    keys = {"output": f"push+{ANY_PORT}", "checkpoint": str(tmp_path / "c"), "seed": 1}
    keys |= {"checkpoint_seconds": 1e6, "buffer": 1000}
    script = "import gsstream,logging;logging.basicConfig(level=20);"
    source = launch("-c", f"{script}gsstream.run_block('source',**{keys})", program=sys.executable)
    receiver = open_socket(zmq.PULL, source.sends_on())
    assert [receive(receiver)[0]["index"] for _ in range(20)][-1] == 19_000
    source.kill()
    with running("source", **keys) as resumed:
        assert not resumed.runner.request({"op": "set", "params": {"rho": 0}, "at": 19_999})["ok"]
        at = resumed.ask("set", params={"alpha": 1.7})["at"]
        assert at >= 20_000
        receiver = open_socket(zmq.PULL, resumed.endpoints[0])
        while not (header := receive(receiver)[0])["changes"]:
            assert header["index"] < at
        assert header["changes"] == [{"at": at, "params": {"alpha": 1.7}}]


class Counter(Block):
    """Calls `while_checking` at each check of a change."""

    def process(self, samples):
        return samples

    def parameters(self):
        return {"gain": 0, "step": 0}

    def revise(self, parameters, update):
        self.while_checking()
        return super().revise(parameters, update)

    def while_checking(self):
        pass


def test_the_stream_goes_on_while_a_change_is_checked_against_pending_ones():
    block = Counter(None)
    schedule, applied = Schedule(block), []
    for step in range(1, 601):
        schedule.add({"step": step}, 100 * step)

    def claim(count):
        applied.extend(schedule.claim(Buffer(np.empty(count), schedule.position)))

    with ThreadPoolExecutor(1) as stream:
        block.while_checking = lambda: stream.submit(claim, 1).result(PATIENCE)
        at = schedule.add({"gain": 1})
    assert len(applied) >= 6
    assert schedule.position <= at < 5000
    claim(10**6)
    assert len(applied) == 601
    assert [change.at for change in applied] == sorted(change.at for change in applied)
    for change in applied:
        expected = {
            "gain": int(change.at > at or "gain" in change.update),
            "step": change.at // 100,
        }
        assert change.parameters == expected


def test_stop_ends_a_block_in_the_middle_of_a_buffer_that_would_take_an_hour(tmp_path):
    part = {"kind": "sum", "source_rate": 5e7, "parts": {"a": {"kind": "gaussian", "gamma": 1}}}
    model = {"kind": "sum", "source_rate": 1e5, "parts": {"a": part}}
    keys = {"output": tmp_path / "out.f32", "rate": 1000, "buffer": 1 << 20, "model": model}
    with running("source", **keys) as source:
        until(lambda: source.ask("get")["index"])
        source.ask("stop")
        assert source.finish()["samples"] == 0


@pytest.mark.parametrize("rate", [1e300, 1e-300])
def test_an_impossible_rate_in_a_file_is_named(tmp_path, rate):
    np.ones(9, np.float32).tofile(tmp_path / "a.sigmf-data")
    described = {"core:datatype": "rf32_le", "core:sample_rate": rate}
    (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": described}))
    with pytest.raises(InputError, match="rate"):
        run_block("estimator", input=tmp_path / "a.sigmf-meta", save=tmp_path / "twin.toml")
