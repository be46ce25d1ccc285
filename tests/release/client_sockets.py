"""A user's program, written against release 0.1.0: the wire, control messages and HTTP."""

import contextlib
import http.client
import json
import re
import struct
import subprocess
import threading
from concurrent.futures import Future
from pathlib import Path

import msgpack
import numpy as np
import zmq
import zmq.auth
from numpy.testing import assert_array_equal
from pytest import raises  # noqa: PT013

from gsstream import ControlClient, InputError, load_model, run_block
from tests.processes import ANY_PORT, PATIENCE, receive, receive_all, send_end, send_samples, until
from tests.release.client import ESTIMATE_KEYS, MODEL, STATUS_KEYS, noise
from tests.release.client_commands import MODEL_OPTIONS, gsstream

CONTROL = "ipc://control"
TOKEN = "a-long-enough-secret"


def start_block(type_name, **keys):
    """The future of a block's final status. A daemon thread lets a failed test end."""
    status = Future()

    def run():
        try:
            status.set_result(run_block(type_name, **keys))
        except Exception as error:
            status.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return status


def address(pattern, socket, options=""):
    """For a block's socket that connects to one of ours."""
    return f"{pattern}+{socket.last_endpoint.decode()}?bind=false{options}"


def ask(socket, **request):
    socket.send(msgpack.packb(request))
    return msgpack.unpackb(socket.recv())


def use_each_pattern_of_sender(open_socket):
    table = {"kind": "gs", **MODEL.to_dict()}
    keys = {"model": table, "seed": 7, "samples": 200, "buffer": 100, "rate": 8000}
    keys["schedule"] = [{"at": 150, "rho": 0.9}]
    for pattern, kind, options, dtype in (
        ("push", zmq.PULL, "", "float32"),
        ("pub", zmq.SUB, "&wait=1", "complex64"),
        ("rep", zmq.REQ, "", "float64"),
    ):
        socket = open_socket(kind, **({"subscribe": b""} if kind == zmq.SUB else {}))
        status = start_block(
            "source", **keys, dtype=dtype, output=address(pattern, socket, options)
        )
        messages = []
        for _ in range(3):
            if kind == zmq.REQ:
                socket.send(b"\0")
            messages.append(receive(socket))
        (first, samples), (second, _), (end, nothing) = messages
        expected = {"v": 1, "type": "samples", "index": 0, "count": 100, "dtype": dtype}
        assert first.items() >= {**expected, "rate": 8000, "changes": []}.items()
        assert first["origin"].items() >= {"model": table, "seed": 7}.items()
        assert_array_equal(samples, noise(100, dtype))
        assert second["changes"] == [{"at": 150, "params": {"rho": 0.9}}]
        assert (end["type"], end["index"], end["stream"]) == ("end", 200, first["stream"])
        assert (len(nothing), status.result(PATIENCE)["samples"]) == (0, 200)


def use_a_receiver_with_gaps_repeats_and_restarts(open_socket):
    sender, receiver = open_socket(zmq.PUSH), open_socket(zmq.PULL)
    ends = {"input": address("pull", sender, "&follow=true"), "output": address("push", receiver)}
    status = start_block("sink", **ends, control=CONTROL)
    passed_on = {
        "rate": 8000,
        "changes": [{"at": 11, "params": {"rho": 0.5}}],
        "origin": {"seed": 3},
        "tags": [[10, b"\x02\x00\x01k\x00\x01"]],
    }
    send_samples(sender, np.int16([16_384, -8192]), 10, **passed_on, unknown_key=1)
    header, samples = receive(receiver)
    assert header.items() >= {**passed_on, "index": 10, "stream": "s"}.items()
    assert samples.tolist() == [0.5, -0.25]
    send_samples(sender, np.int8([1, 2]), 10)
    sender.send(b"no header")
    send_samples(sender, np.int32([2**30]), 20)
    send_end(sender, 21)
    send_samples(sender, np.float64([3]), 0, stream=5)
    following = [receive(receiver) for _ in range(2)]
    assert [(h["index"], h["stream"], *x) for h, x in following] == [(20, "s", 0.5), (0, 5, 3)]
    assert ask(open_socket(zmq.REQ, CONTROL), op="stop", end=4)["ok"]
    assert receive_all(receiver)[0][-1]["index"] == 4
    counts = {"lost": 11, "gaps": 2, "duplicates": 2, "restarts": 1, "bad_messages": 1}
    assert status.result(PATIENCE).items() >= counts.items()


def use_the_other_patterns_of_receiver(open_socket):
    for pattern, kind in ("sub", zmq.XPUB), ("req", zmq.REP):
        socket = open_socket(kind)
        status = start_block("sink", input=address(pattern, socket), output=f"{pattern}.npy")
        socket.recv()  # a subscription, or a request
        send_samples(socket, noise(10, "complex128"), 0, stream=b"id")
        if kind == zmq.REP:
            socket.recv()
        send_end(socket, 10, stream=b"id")
        assert status.result(PATIENCE)["samples"] == 10
        assert_array_equal(np.load(f"{pattern}.npy"), noise(10, "complex128"))


def use_the_raw_wire(open_socket):
    x = noise(8, "complex64").tobytes()
    sender, receiver = open_socket(zmq.REP), open_socket(zmq.SUB, subscribe=b"topic")
    status = start_block(
        "sink",
        input=address("req", sender, "&wire=raw&request=8"),
        output=address("pub", receiver, "&wire=raw&key=topic&pass_tags=true&wait=1&curve=false"),
        samples=8,
    )
    assert sender.recv() == struct.pack("<I", 8)
    sender.send(x)
    assert receiver.recv_multipart() == [b"topic", struct.pack("<HBQQ", 0x5FF0, 1, 0, 0) + x]
    assert status.result(PATIENCE)["samples"] == 8


def use_control_messages(open_socket):
    sender, control = open_socket(zmq.PUSH), open_socket(zmq.REQ, CONTROL)
    receiver = open_socket(zmq.PULL)
    ends = {"input": address("pull", sender), "output": address("push", receiver)}
    status = start_block("injector", **ends, model=MODEL, seed=7, control=CONTROL)
    level = {"snr_db": 10, "gsnr_db": None, "signal_power": 80, "clip": 1e6, "enabled": True}
    assert ask(control, op="set", params=level).items() >= {"ok": True, "at": 0}.items()
    assert ask(control, op="set", params={"model": "class-a"}, at=50)["at"] == 50
    assert ask(control, op="set", params={"sigma": 3, "clip": None}, at=60)["at"] == 60
    reply = ask(control, op="get")
    assert (reply["ok"], reply["index"], reply["pending"]) == (True, 0, 2)
    assert reply["params"].items() >= {"kind": "gs", **MODEL.to_dict(), **level}.items()
    assert reply["status"].keys() >= STATUS_KEYS | {"seed", "gain", "measured_power"}

    send_samples(sender, np.zeros(100, np.float32), 0)
    header, samples = receive(receiver)
    assert [change["at"] for change in header["changes"]] == [0, 50, 60]
    assert header["origin"]["level"].items() >= level.items()
    np.testing.assert_allclose(samples[:50], noise(50), 1e-5)
    for request in {"op": "set", "params": {"sigma": 1}, "at": 5}, {"op": "no such"}:
        reply = ask(control, **request)
        assert (reply["ok"], type(reply["error"])) == (False, str)
    assert ask(control, op="view")["ok"]

    with ControlClient(endpoint=CONTROL, timeout=PATIENCE) as client:
        assert client.set(model=load_model("sas")) == 100
        assert client.set(at=500, alpha=1.9) == 500
        assert client.get()["params"]["kind"] == "sas"
        assert client.request(message={"op": "get"})["pending"] == 1
        with raises(InputError, match="alpha"):
            client.set(alpha=-1)
        client.stop()
    assert receive(receiver)[0]["type"] == "end"
    assert status.result(PATIENCE)["samples"] == 100
    client = ControlClient(open_socket(zmq.REP).last_endpoint.decode(), timeout=0.01)
    with contextlib.closing(client), raises(TimeoutError):
        client.get()


def use_keys_and_ctl(open_socket):
    gsstream("keygen lab")
    gsstream("keygen desk")
    public, secret = zmq.auth.load_certificate("desk.key_secret")
    curve = {"curve_publickey": public, "curve_secretkey": secret}
    curve["curve_serverkey"] = zmq.auth.load_certificate("lab.key")[0]
    keys = {"key": "lab.key_secret", "allow": "desk.key", "control": CONTROL}
    status = start_block("source", **keys, output="push+ipc://noise", rate=1e4, realtime=True)
    stream = open_socket(zmq.PULL, "ipc://noise", **curve)
    assert receive(stream)[0]["index"] == 0

    ctl = f"ctl {CONTROL} --timeout {PATIENCE} --key desk.key_secret --server-key lab.key"
    assert json.loads(gsstream(f"{ctl} set model=sas --at 1e12")[0])["at"] == 10**12
    at = json.loads(gsstream(f"{ctl} set alpha=1.5 correlation=1,0.7")[0])["at"]
    assert json.loads(gsstream(f"{ctl} get")[0])["params"]["correlation"] == [1, 0.7]
    gsstream(f"{ctl} set rho=2", code=2)
    with ControlClient(CONTROL, key=Path("desk.key_secret"), server_key="lab.key") as client:
        assert client.get()["pending"] == 1
    while not (changes := receive(stream)[0]["changes"]):
        pass
    assert changes == [{"at": at, "params": {"alpha": 1.5, "correlation": [1, 0.7]}}]
    assert json.loads(gsstream(f"{ctl} stop")[0])["ok"]
    assert receive_all(stream)[0][-1]["index"] == status.result(PATIENCE)["samples"]


def use_pipes_published_estimates_and_http(launch, open_socket):
    monitor = launch(
        *f"monitor - --dtype float32 --rate 8k --order 2 --every 4k --control {ANY_PORT}".split(),
        *f"--publish pub+{ANY_PORT}?wait=1 --http 127.0.0.1:0 --token {TOKEN}".split(),
        stdin=subprocess.PIPE,
    )
    source = launch(*f"generate - -n 4k --dtype float32 {MODEL_OPTIONS} --seed 7".split())
    estimates = open_socket(zmq.SUB, monitor.sends_on(), subscribe=b"")
    port = int(monitor.wait_for(r"http://127\.0\.0\.1:(\d+)"))
    samples = source.finish()
    assert samples == noise(4000).tobytes()
    monitor.popen.stdin.write(samples)
    monitor.popen.stdin.flush()
    estimate = msgpack.unpackb(estimates.recv_multipart()[0])
    assert (estimate["v"], estimate["type"], estimate["index"]) == (1, "estimate", 4000)
    assert estimate.keys() >= ESTIMATE_KEYS | {"stream", "rate", "time", "truth"}

    def fetch(path, body=None, token=TOKEN, content_type="application/json", status=200):
        headers = {"Content-Type": content_type}
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE)) as server:
            server.request("POST" if body else "GET", path, body, headers)
            response = server.getresponse()
            assert response.status == status, path
            return response.read().decode()

    fetch("/metrics", token=None, status=401)
    fetch("/", f"token={TOKEN}", None, "application/x-www-form-urlencoded", status=303)
    linked = re.findall(r'(?:src|href)="((?:assets|bokeh)/[^"]+)"', fetch("/"))
    assert {path.partition("/")[0] for path in linked if fetch(f"/{path}")} == {"assets", "bokeh"}
    change = {"block": "estimator", "params": {"half_life": 5000}}
    assert json.loads(fetch("/set", json.dumps(change)))["at"] == 4000
    overview = json.loads(fetch("/blocks"))
    assert (overview["blocks"][0]["name"], "paper" in overview["presets"]) == ("estimator", True)
    until(lambda: json.loads(fetch("/view?block=estimator&span=all"))["estimate"])
    metrics = fetch("/metrics")
    assert set(re.findall(r'(?m)^gsstream_(\w+)\{block="estimator"', metrics)) >= {
        *("up", "waiting", "samples_total", "sample_rate_hertz", "gaps_total"),
        *("lost_samples_total", "sender_restarts_total", "duplicate_samples_total"),
        *("bad_messages_total", "bad_requests_total", "clipped_samples_total", "parameter"),
        *("estimate", "estimate_stderr", "estimate_warnings", "estimate_timestamp_seconds"),
        *("burst_threshold", "burst_rate_per_sample", "burst_length_samples"),
        *("burst_gap_samples", "alarms_total"),
    }
    for name in ("throughput_hertz", "overflowed_samples_total"):  # These may have no series.
        assert f"# TYPE gsstream_{name} " in metrics
    assert 'gsstream_parameter{block="estimator",parameter="half_life"} 5000' in metrics
    assert ask(open_socket(zmq.REQ, monitor.control_endpoint()), op="stop")["ok"]
    assert msgpack.unpackb(estimates.recv_multipart()[0])["type"] == "end"
    monitor.finish()
