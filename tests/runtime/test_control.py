import contextlib
import json

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from gsstream import InputError, NoiseGenerator, load_model, save_model
from gsstream.runtime import schedule
from gsstream.runtime.control.server import parse_request
from gsstream.runtime.runner import BlockRunner
from gsstream.runtime.spec import build_spec
from gsstream.transport.messages.packing import BadMessage
from tests.processes import ANY_PORT, receive, receive_all, status_when
from tests.runtime.expected import noise_with_changes
from tests.strategies import damaged, msgpack_values

SOURCE = ("generate", f"push+{ANY_PORT}", "--control", ANY_PORT, "--seed", 3)


def test_changes_apply_at_the_sample_that_reply_and_stream_name(launch, open_socket):
    count = 6_000_000
    source = launch(*SOURCE, "-n", count)
    control = source.control()
    assert control.set(at=5_000_001, correlation=np.array([1, 0.5])) == 5_000_001
    pull = open_socket(zmq.PULL, source.sends_on(), rcvhwm=1)
    first = receive(pull)[1]
    status_when(control, lambda status: status["waiting"] == "output")
    now = control.set(alpha=1.7, rho=0.2)
    assert control.get()["params"]["alpha"] == 1.7
    headers, rest = receive_all(pull)
    source.finish()

    changes = [change for header in headers for change in header["changes"]]
    assert changes == [
        {"at": now, "params": {"alpha": 1.7, "rho": 0.2}},
        {"at": 5_000_001, "params": {"correlation": [1, 0.5]}},
    ]
    assert all(0 <= c["at"] - h["index"] < h["count"] for h in headers for c in h["changes"])
    assert np.array_equal(np.concatenate([first, rest]), noise_with_changes(3, count, changes))


def test_a_bad_update_is_refused_whole_and_the_stream_goes_on(launch, open_socket, tmp_path):
    save_model(load_model("paper").replace(alpha=3), tmp_path / "mine.toml")
    source = launch(*SOURCE, "-n", 100_000)
    control = source.control()
    status_when(control, lambda status: status["waiting"] == "output")
    for update, cause in [
        ({"alpha": 1.5, "rho": 2}, "rho"),
        ({"alhpa": 1.5}, "did you mean 'alpha'"),
        ({"alpha": "1.5"}, "number"),
        ({"alpha": float("nan")}, "finite"),
        ({"correlation": [1, 0.9, -0.9]}, "positive definite"),
        ({"correlation": [1] + [0] * 40}, "32"),
        ({"model": "mine.toml"}, "unknown preset"),
        ({"output": "elsewhere.f32"}, "unknown parameter"),
        ({"alpha": 1.5, "at": 0}, "has passed"),
    ]:
        with pytest.raises(InputError, match=cause):
            control.set(**update)

    plain = open_socket(zmq.REQ, source.control_endpoint())
    for frames in ([b"\xc1"], [b"\x91" * 5000], [b"a", b"b"], [bytes(100_000)], [msgpack.packb(3)]):
        plain.send_multipart(frames)
        assert msgpack.unpackb(plain.recv())["ok"] is False
    assert control.get()["status"]["bad_requests"] == 6

    _, samples = receive_all(open_socket(zmq.PULL, source.sends_on()))
    assert np.array_equal(samples, NoiseGenerator(load_model("paper"), seed=3).generate(100_000))


def test_ctl_gets_sets_and_stops(launch, tmp_path):
    save_model(load_model("paper").replace(gamma_s=9), tmp_path / "mine.toml")
    source = launch(*SOURCE)
    status_when(source.control(), lambda status: status["waiting"] == "output")

    def ctl(*words):
        return json.loads(launch("ctl", source.control_endpoint(), *words).finish())

    assert ctl("set", "rho=0.9", "--at", "5e9") == {"ok": True, "at": 5_000_000_000}
    ctl("set", "model=mine.toml", "gamma-g=1e-3", "correlation=1,0.7")
    state = ctl("get")
    assert state["pending"] == 1
    assert state["params"] == {
        **{"kind": "gs", "alpha": 1.2, "gamma_g": 1e-3, "gamma_s": 9},
        **{"rho": 0.5, "correlation": [1, 0.7]},
    }
    refused = launch("ctl", source.control_endpoint(), "set", "rho=7")
    refused.finish(2)
    assert refused.log.count("\n") == 1
    assert ctl("stop") == {"ok": True}
    source.finish()
    nobody = launch("ctl", f"ipc://{tmp_path}/nobody", "get", "--timeout", 0.1)
    nobody.finish(2)
    assert "no answer" in nobody.log


def idle_block(type_name):
    keys = {} if type_name == "source" else {"input": "/dev/zero"}
    return BlockRunner(build_spec(type_name, keys))


@pytest.fixture(scope="module", params=["source", "injector", "estimator", "sink"])
def runner(request):
    with idle_block(request.param) as runner:
        yield runner


NAMES = ["alpha", "rho", "correlation", "model", "kind", "snr_db", "clip", "enabled", "half_life"]


@given(
    params=st.dictionaries(st.sampled_from(NAMES), msgpack_values, max_size=2) | msgpack_values,
    op=st.just("set") | msgpack_values.filter(lambda op: op != "stop"),
    at=st.none() | msgpack_values,
)
def test_any_request_is_answered_and_a_refusal_changes_nothing(runner, params, op, at):
    before = runner.request({"op": "get"})
    with contextlib.suppress(BadMessage):
        packed = msgpack.packb({"op": op, "params": params, "at": at})
        reply = runner.request(parse_request([memoryview(packed)]))
        after = runner.request({"op": "get"})
        if not reply["ok"]:
            assert "\n" not in reply["error"]
            assert (after["params"], after["pending"]) == (before["params"], before["pending"])
        json.dumps(after, allow_nan=False)


@given(st.binary(max_size=30) | damaged(msgpack.packb({"op": "set", "params": {"alpha": 1.5}})))
def test_any_bytes_are_parsed_or_refused(content):
    with contextlib.suppress(BadMessage):
        assert json.dumps(parse_request([memoryview(content)]), allow_nan=False).startswith("{")


def test_a_change_that_would_spoil_a_later_one_is_refused():
    with idle_block("source") as runner:
        assert runner.request({"op": "set", "params": {"rho": 0.9}, "at": 500})["ok"]
        reply = runner.request({"op": "set", "params": {"model": "gaussian"}, "at": 100})
    assert "spoil the change at 500" in reply["error"]


def test_pending_changes_have_a_limit():
    with idle_block("source") as runner:
        replies = [
            runner.request({"op": "set", "params": {"correlation": [1]}, "at": at})
            for at in range(schedule.MAX_PENDING + 1)
        ]
    assert all(reply["ok"] for reply in replies[:-1])
    assert "limit" in replies[-1]["error"]
