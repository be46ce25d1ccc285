import logging
import math
import signal
import socket
import threading
import time
from urllib.parse import quote, urlsplit

import numpy as np
import pytest
import zmq
from scipy import stats

from gsstream import InputError, errors
from gsstream.web import serve
from tests.processes import send_samples, until
from tests.web.stand_ins import MODEL, ScriptedBlock, estimate, fetch, metrics, summaries


def test_it_logs_its_address_and_leaves_nothing_behind(caplog):
    caplog.set_level(logging.INFO)
    before = set(threading.enumerate())
    with serve(":0", {"b": ScriptedBlock()}) as url:
        assert caplog.messages == [f"dashboard on {url}"]
        lingering = socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=60)
        assert fetch(url).status == 200
    with lingering:
        assert lingering.recv(1) == b""
    until(lambda: set(threading.enumerate()) <= before)


def test_a_busy_port_is_the_users_mistake(dashboard):
    with pytest.raises(InputError, match="in use"), serve(dashboard({}), {}):
        pass


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda module: None)
    with pytest.raises(InputError, match="'web' extra"):
        serve(":0", {})


def test_a_stuck_block_holds_up_neither_the_page_nor_the_others_nor_closing():
    released = threading.Event()
    try:
        with serve(":0", {"stuck": lambda _: released.wait(), "well": ScriptedBlock()}) as url:
            until(lambda: summaries(url)["well"]["problem"] is None)
            assert summaries(url)["stuck"]["problem"] == "starting"
            assert fetch(url, "view?block=stuck").json()["estimate"] is None
            assert metrics(url)["gsstream_up", "stuck"] == 0
    finally:
        released.set()


def test_a_browser_that_stops_reading_holds_up_nobody(dashboard):
    block = ScriptedBlock(samples=1)
    url = dashboard({"b": block})
    with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as stalled:
        stalled.sendall(b"GET /bokeh/bokeh.min.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 50)
        stalled.recv(1)
        block.status["samples"] = 2
        until(lambda: metrics(url).get(("gsstream_samples_total", "b")) == 2)


def test_blocks_are_asked_at_their_own_pace_and_for_plots_only_when_shown(dashboard):
    shown, unseen, start = ScriptedBlock(), ScriptedBlock(), time.monotonic()
    url = dashboard({"shown": shown, "unseen": unseen})
    for _ in range(100):
        fetch(url, "view?block=shown")
        fetch(url, "blocks")
    until(lambda: {"op": "view"} in shown.asked)
    assert len(shown.asked) <= 1 + 4 * (time.monotonic() - start)
    assert {message["op"] for message in unseen.asked} == {"get"}


@pytest.mark.parametrize(
    ("fault", "problem"),
    [(TimeoutError(), "not answering"), (KeyError("x"), "cannot be read: 'x'")],
)
def test_a_block_that_fails_is_shown_as_down_until_it_is_back(dashboard, fault, problem):
    block = ScriptedBlock(samples=5, throughput=1.0)
    url = dashboard({"b": block})
    until(lambda: metrics(url)["gsstream_up", "b"])
    block.fault = fault
    until(lambda: summaries(url)["b"]["problem"] == problem)
    assert metrics(url) == {("gsstream_up", "b"): 0, ("gsstream_samples_total", "b"): 5}
    assert not fetch(url, "set", {"block": "b", "params": {"gain": 1}}).json()["ok"]
    block.fault = None
    until(lambda: metrics(url)["gsstream_up", "b"])


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_models_curve_lies_over_the_measured_one(dashboard, is_complex):
    envelope = {"index": [0], "low": [-1], "high": [1], "width": 9, "complex": False}
    measured = {"amplitude": [0.01, 0.1, 1, 10], "probability": [0.99, 0.95, 0.5, 0.06]}
    view = {"envelope": envelope, "exceedance": measured | {"model": MODEL}}
    url = dashboard(
        {"b": ScriptedBlock(view=view, estimate=estimate(offset=[0, 0] if is_complex else 0))}
    )
    curves = until(lambda: fetch(url, "view?block=b").json().get("exceedance"))
    assert curves["measured"] == {"x": [0.1, 1, 10], "y": [0.95, 0.5, 0.06]}
    x = np.array(curves["model"]["x"])
    expected = stats.f(2, 1).sf(x**2 / 2) if is_complex else 2 * stats.cauchy.sf(x)
    np.testing.assert_allclose(curves["model"]["y"], expected)


def test_a_users_block_may_say_anything(dashboard):
    view = {"envelope": "sealed", "estimates": [1, 2], "exceedance": {"amplitude": None}}
    params = {"taps": np.arange(2.0), "gain": math.nan}
    block = ScriptedBlock(params, view, samples=np.int64(7), estimate=3, alarms="few", tag=object())
    url = dashboard({"b": block})
    until(
        lambda: fetch(url, "view?block=b").status == 200 and block.asked.count({"op": "view"}) > 1
    )
    assert summaries(url)["b"]["params"] == {"taps": [0, 1], "gain": None}
    assert metrics(url)["gsstream_samples_total", "b"] == 7


def test_metrics_carry_the_estimate_and_leave_out_what_is_unknown(dashboard):
    name = 'a"} 1\n# <b>\\'
    url = dashboard(
        {name: ScriptedBlock({"half_life": 9}, alarms=3, clipped=4, estimate=estimate())}
    )
    values = until(lambda: (found := metrics(url))["gsstream_up", name] and found)
    assert all(key[0].startswith("gsstream_") and key[1] == name for key in values)
    values = {(key[0].removeprefix("gsstream_"), *key[2:]): value for key, value in values.items()}
    expected = {
        ("alarms_total",): 3,
        ("clipped_samples_total",): 4,
        ("parameter", "half_life"): 9,
        ("estimate", "alpha"): 1,
        ("estimate", "order"): 2,
        ("estimate", "correlation_1"): 0.5,
        ("estimate_stderr", "alpha"): 0.1,
        ("burst_gap_samples",): 98,
    }
    assert expected.items() <= values.items()
    assert ("estimate", "gamma_g") not in values
    assert fetch(url, f"view?block={quote(name)}").json()["estimate"]["index"] == 5000


def test_metrics_carry_a_mirrors_age_and_the_facts_of_a_channel(dashboard):
    mirror = {"age": 4.5, "updates": 3, "refused": 1, "error": None}
    block = ScriptedBlock(mirror=mirror, estimate=estimate(facts={"coloured": "It is."}))
    url = dashboard({"b": block})
    values = until(lambda: (found := metrics(url))["gsstream_up", "b"] and found)
    assert values["gsstream_mirror_age_seconds", "b"] == 4.5
    assert values["gsstream_mirror_refused_total", "b"] == 1
    assert values["gsstream_fact", "b", "coloured"] == 1


def test_changes_reach_a_real_block_and_refusals_come_back(dashboard, resting_block):
    url = dashboard({"s": resting_block("source", model="paper")})

    def change(**message):
        return fetch(url, "set", {"block": "s", **message}).json()

    assert change(params={"alpha": 1.5}) == {"ok": True, "at": 0}
    assert change(level_db=20)["ok"]
    assert "rho" in change(params={"alpha": 2, "rho": 7})["error"]
    assert "preset" in change(params={"model": "configs/models/paper.toml"})["error"]
    assert "within" in change(level_db=1e300)["error"]
    params = summaries(url)["s"]["params"]
    assert [params[name] for name in ("alpha", "gamma_g", "gamma_s", "rho")] == [1.5, 20, 20, 0.5]


def test_bad_requests_never_reach_a_block(dashboard, caplog):
    block = ScriptedBlock()
    url = dashboard({"b": block})
    start = b'{"block": "b", "params": {"gain": '
    values = [b"NaN", b"1e999", b"1" * 30, b'"\xff"', b'"\\ud800"', b"[" * 20 + b"]" * 20]
    bodies = [b"", b"[]", b'{"block": "c"}', b'{"block": "b", "op": "stop"}', start + b"[" * 50_000]
    for body in [*bodies, *(start + value + b"}}" for value in values)]:
        assert not fetch(url, "set", body, Content_Type="application/json").json()["ok"]
    assert fetch(url, "set", b"", Content_Length=str(10**9)).status == 400
    assert fetch(url, "view?block=b&span=ever").status == 400
    assert block.changes == []
    assert not [record for record in caplog.records if record.levelno > logging.INFO]


def test_a_command_counts_a_real_stream_in_its_metrics(launch, open_socket):
    sender = open_socket(zmq.PUSH)
    sink = launch("record", f"pull+{sender.last_endpoint.decode()}", "out.ri16_le", "--http", "0")
    url = sink.wait_for(r"dashboard on (\S+)")
    send_samples(sender, np.float32([0, 5, 0]), 0)
    sender.send(b"not a message")
    send_samples(sender, np.float32([0, 0]), 10)
    values = until(lambda: (v := metrics(url)).get(("gsstream_samples_total", "sink")) == 5 and v)
    counts = {"gaps": 1, "lost_samples": 7, "bad_messages": 1, "clipped_samples": 1}
    assert {name: values[f"gsstream_{name}_total", "sink"] for name in counts} == counts
    sink.popen.send_signal(signal.SIGTERM)
    sink.finish()
