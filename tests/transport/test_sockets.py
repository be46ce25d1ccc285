"""Real processes and sockets: what each pattern delivers, and what it reports."""

import socket
import subprocess

import msgpack
import numpy as np
import pytest
import zmq

from gsstream.transport.zeromq.channel import MAX_FRAME_BYTES
from tests.processes import ANY_PORT, receive, receive_all, send_end, send_samples, status_when


@pytest.fixture
def ramp(tmp_path):
    samples = np.arange(3_000_000, dtype=np.float32)
    samples.tofile(tmp_path / "ramp.f32")
    return samples


def ones(count):
    return np.ones(count, np.float32)


@pytest.mark.parametrize(
    ("sender", "receiver", "options"),
    [("push", "pull", ""), ("rep", "req", ""), ("pub", "sub", "?wait=1")],
)
def test_every_sample_arrives(launch, tmp_path, ramp, sender, receiver, options):
    first = launch("record", "ramp.f32", f"{sender}+{ANY_PORT}{options}")
    launch("record", f"{receiver}+{first.sends_on()}", "out.f32").finish()
    first.finish()
    assert np.array_equal(np.fromfile(tmp_path / "out.f32", np.float32), ramp)


@pytest.mark.parametrize("receiver_binds", [False, True])
def test_the_side_that_connects_may_start_first(launch, tmp_path, ramp, receiver_binds):
    sending = ("record", "ramp.f32", f"push+ipc://link?bind={not receiver_binds}")
    receiving = ("record", f"pull+ipc://link?bind={receiver_binds}", "out.f32")
    first = launch(*(sending if receiver_binds else receiving))
    first.wait_for("(sending|receiving) on")
    launch(*(receiving if receiver_binds else sending)).finish()
    first.finish()
    assert np.array_equal(np.fromfile(tmp_path / "out.f32", np.float32), ramp)


@pytest.mark.parametrize("endpoint", [ANY_PORT, "ipc://link"])
def test_a_stalled_reader_gets_the_end_of_a_finished_stream(launch, ramp, endpoint):
    count = 36_000  # 18 messages: more than the reader holds, and fewer than block the sender
    sender = launch(
        *("record", "ramp.f32", f"push+{endpoint}", "-n", count, "--buffer", 2000),
        *("--control", ANY_PORT),
    )
    reader = launch("record", f"pull+{sender.sends_on()}", "-", "--dtype", "float32")
    if "ipc" in endpoint:  # Here the sender must stay until the last byte has been read.
        status_when(sender.control(), lambda status: status["state"] == "ending")
    assert reader.finish() == ramp[:count].tobytes()
    sender.finish()


def test_one_stream_feeds_several_receivers(launch, open_socket, tmp_path, ramp):
    outputs = (f"push+{ANY_PORT}", f"push+{ANY_PORT}", "copy.npy")
    sender = launch("record", "ramp.f32", *outputs)
    other = launch("record", f"pull+{sender.sends_on(1)}", "out.f32")
    assert np.array_equal(receive_all(open_socket(zmq.PULL, sender.sends_on(0)))[1], ramp)
    other.finish()
    sender.finish()
    assert np.array_equal(np.fromfile(tmp_path / "out.f32", np.float32), ramp)
    assert np.array_equal(np.load(tmp_path / "copy.npy"), ramp)


def test_a_slow_subscriber_reports_exactly_what_it_lost(launch, ramp):
    sender = launch("record", "ramp.f32", f"pub+{ANY_PORT}?wait=1", "--buffer", 1000)
    # Nobody reads the subscriber's pipe until the publisher has had to drop.
    subscriber = launch("record", f"sub+{sender.sends_on()}", "-", "--dtype", "float32")
    sender.wait_for("too slow")
    got = np.frombuffer(subscriber.finish(), np.float32)
    sender.finish()
    steps = np.diff(got, prepend=-1, append=len(ramp))
    assert steps.min() == 1
    assert (
        f"{len(got):,} samples, {len(ramp) - len(got):,} lost in {sum(steps > 1)} gap"
        in subscriber.log
    )


def test_gaps_repeats_and_restarts_are_told_apart(launch, open_socket, tmp_path):
    push = open_socket(zmq.PUSH)
    sink = launch("record", f"pull+{push.last_endpoint.decode()}", "out.f64")
    far = 2**40
    for stream, start, stop in [
        ("a", far, far + 10),
        ("a", far + 5, far + 20),
        ("a", far + 27, far + 30),
        ("b", 0, 4),
    ]:
        send_samples(push, np.arange(start, stop, dtype=float), start, stream)
    send_end(push, 6, "b")
    sink.finish()
    expected = [*range(far, far + 20), *range(far + 27, far + 30), *range(4)]
    assert np.fromfile(tmp_path / "out.f64").tolist() == expected
    assert f"joined the stream at sample {far:,}" in sink.log
    assert f"7 samples lost before sample {far + 27:,}" in sink.log
    assert "27 samples, 9 lost in 2 gaps, 1 restarts of the sender, 5 repeated" in sink.log


def test_a_following_receiver_outlives_the_end_mark(launch, open_socket):
    push = open_socket(zmq.PUSH)
    address = f"pull+{push.last_endpoint.decode()}?follow=true"
    sink = launch("record", address, "-", "--dtype", "float32", "-n", 7)
    send_samples(push, ones(3), 0, "a")
    send_end(push, 3, "a")
    send_samples(push, ones(9), 0, "b")
    assert sink.finish() == ones(7).tobytes()


def test_bad_messages_are_counted_and_skipped(launch, open_socket):
    push = open_socket(zmq.PUSH)
    sink = launch("record", f"pull+{push.last_endpoint.decode()}", "-", "--dtype", "float32")
    send_samples(push, ones(2), 0)
    for _ in range(100):
        push.send(b"one frame")
        push.send_multipart([b"\xc1", b""])
        push.send_multipart([b"\x91" * 5000, b""])
        push.send_multipart([msgpack.packb({}), b"", b""])
        send_samples(push, ones(2), 2, v=9)
        send_samples(push, ones(2), 2, count=3)
        send_samples(push, ones(2).astype(np.complex64), 2)
    send_samples(push, ones(2), 2)
    send_end(push, 4)
    assert sink.finish() == ones(4).tobytes()
    assert "4 samples, 700 bad messages" in sink.log
    assert "?wire=raw" in sink.log
    assert sink.log.count("skipped a bad message") < 20


def test_a_frame_past_the_limit_is_refused_and_the_stream_goes_on(launch, open_socket):
    push = open_socket(zmq.PUSH)
    joined = push.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED)
    sink = launch("record", f"pull+{push.last_endpoint.decode()}", "-", "--dtype", "float32")
    send_samples(push, ones(2), 0)
    huge = MAX_FRAME_BYTES // 4 + 1
    send_samples(push, ones(huge), 2)
    joined.recv_multipart(), joined.recv_multipart()
    push.disable_monitor()
    joined.close()
    send_samples(push, ones(2), 2 + huge)
    send_end(push, 4 + huge)
    assert sink.finish() == ones(4).tobytes()
    assert f"{huge:,} lost in 1 gap" in sink.log
    assert "past 32 MiB" in sink.log


def test_a_requester_asks_again_when_its_peer_is_replaced(launch, tmp_path):
    first = launch("record", "-", "rep+ipc://link", "--dtype", "float32", stdin=subprocess.PIPE)
    sink = launch("record", "req+ipc://link", "out.f32", "--control", ANY_PORT)
    first.popen.stdin.write(ones(3).tobytes())
    first.popen.stdin.flush()
    status_when(sink.control(), lambda status: status["samples"] == 3)
    first.kill()
    ones(5).tofile(tmp_path / "more.f32")
    launch("record", "more.f32", "rep+ipc://link").finish()
    sink.finish()
    assert "8 samples, 1 restarts" in sink.log


def test_a_stalled_reader_stops_the_sender_at_a_bounded_queue(launch, open_socket):
    sender = launch(
        *("record", "/dev/zero", f"push+{ANY_PORT}", "--buffer", 1 << 20, "--control", ANY_PORT)
    )
    pull = open_socket(zmq.PULL, sender.sends_on(), rcvhwm=1)
    assert receive(pull)[1].nbytes == 4 << 20
    control = sender.control()
    counts = {status_when(control, lambda s: s["waiting"] == "output")["index"] for _ in range(50)}
    assert max(counts) * 8 < 80 << 20


def test_a_busy_port_is_the_users_mistake(launch, ramp):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        sender = launch("record", "ramp.f32", f"push+tcp://127.0.0.1:{taken.getsockname()[1]}")
        sender.finish(2)
    assert "Address already in use" in sender.log


def test_an_ipc_address_does_not_replace_a_file(launch, tmp_path, ramp):
    launch("generate", "push+ipc://ramp.f32").finish(2)
    assert (tmp_path / "ramp.f32").stat().st_size == ramp.nbytes
