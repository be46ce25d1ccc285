"""Finding a peer: who may take an ipc path, which loopback answers, and peers that do not suit."""

import os
import socket

import numpy as np
import pytest
import zmq

from gsstream import ControlClient, InputError
from gsstream.runtime.control.server import ControlServer
from gsstream.streams import Buffer
from gsstream.transport.waiting import Stopped, Waiter
from tests.processes import PATIENCE, receive, receive_all, send_samples
from tests.transport.links import in_background, reader_on, send_whole, writer_on

ONES = np.ones(3, np.float32)
BINDERS = {
    "output": lambda: writer_on("push+ipc://place"),
    "input": lambda: reader_on("pull+ipc://place?bind=true"),
    "control": lambda: ControlServer("ipc://place", dict),
}


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def on_ipv6():
    """Make a plain socket that is bound to [::1], or to another IPv6 address."""
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    context, made = zmq.Context(), []

    def make(kind, port=0):
        made.append(bound := context.socket(kind))
        bound.ipv6, bound.rcvtimeo, bound.sndtimeo = True, PATIENCE * 1000, PATIENCE * 1000
        bound.bind(f"tcp://[::1]:{port}")
        return bound, int(bound.last_endpoint.rpartition(b":")[2])

    yield make
    context.destroy(linger=0)


@pytest.mark.parametrize("second", BINDERS)
def test_a_live_ipc_path_stays_with_its_block_and_a_dead_one_is_reused(open_socket, caplog, second):
    first = writer_on("push+ipc://place")
    with pytest.raises(InputError, match="ipc://place: it is already in use"):
        BINDERS[second]()
    pull = open_socket(zmq.PULL, "ipc://place")
    send_whole(first, Buffer(ONES))
    assert receive_all(pull)[1].tolist() == ONES.tolist()
    assert "several receivers" not in caplog.text
    assert os.path.exists("place")
    BINDERS[second]().close()


def test_of_blocks_that_start_together_one_gets_the_path():
    attempts = [in_background(BINDERS["output"]) for _ in range(6)]
    winners = [attempt.result() for attempt in attempts if not attempt.exception(PATIENCE)]
    for winner in winners:
        winner.close()
    assert len(winners) == 1


@pytest.mark.parametrize("binder", BINDERS)
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (os.mkfifo, "a named pipe"),
        (os.mkdir, "a folder"),
        (os.mknod, "an ordinary file"),
        (lambda path: os.symlink("nowhere", path), "a symbolic link"),
    ],
)
def test_nothing_else_at_an_ipc_path_is_deleted(binder, make, name):
    make("place")
    before = os.lstat("place")
    with pytest.raises(InputError, match=f"{name} is there"):
        BINDERS[binder]()
    assert os.lstat("place") == before


def test_a_system_without_ipc_says_so(monkeypatch):
    monkeypatch.delattr(socket, "AF_UNIX")
    with pytest.raises(InputError, match=r"POSIX system; use tcp://"):
        reader_on("pull+ipc://place")


def test_localhost_reaches_a_control_socket_on_ipv6(on_ipv6):
    rep, port = on_ipv6(zmq.REP)
    with ControlClient(f"tcp://localhost:{port}", timeout=PATIENCE) as client:
        reply = in_background(client.request, {})
        rep.send(rep.recv())
        assert reply.result(PATIENCE) == {}


@pytest.mark.parametrize("pattern", ["pull", "req", "push", "pub"])
def test_localhost_reaches_a_peer_that_comes_to_ipv6_later(on_ipv6, pattern):
    kind = {"pull": zmq.PUSH, "req": zmq.REP, "push": zmq.PULL, "pub": zmq.SUB}[pattern]
    with socket.socket() as ours, socket.socket(socket.AF_INET6) as reserved:
        ours.bind(("127.0.0.1", 0))  # Bound but not listening, so that nobody else is reached.
        port = ours.getsockname()[1]
        reserved.bind(("::1", port))
        address = f"{pattern}+tcp://localhost:{port}?bind=false"
        with (reader_on if pattern in ("pull", "req") else writer_on)(address) as end:
            reserved.close()
            peer, _ = on_ipv6(kind, port)
            if pattern in ("pull", "req"):
                reading = in_background(end.read)
                if pattern == "req":
                    peer.recv()
                send_samples(peer, ONES, 0)
                got = reading.result(PATIENCE).samples
            else:
                if pattern == "pub":
                    peer.subscribe(b"")
                while not peer.poll(20):
                    end.write(Buffer(ONES))
                got = receive(peer)[1]
    assert got.tolist() == ONES.tolist()


def test_a_name_with_only_an_ipv6_address_is_reached(on_ipv6, monkeypatch):
    push, port = on_ipv6(zmq.PUSH)
    answer = [(socket.AF_INET6, socket.SOCK_STREAM, 0, "", ("::1", port, 0, 0))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: answer)
    with reader_on(f"pull+tcp://six.localhost:{port}") as reader:
        send_samples(push, ONES, 0)
        assert len(reader.read().samples) == 3


@pytest.mark.parametrize("bind", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs", "advice"),
    [("pull", zmq.PUB, "for a PUB use sub"), ("sub", zmq.PUSH, "for a PUSH use pull")],
)
def test_a_peer_of_another_pattern_is_named(open_socket, caplog, bind, ours, theirs, advice):
    waiter = Waiter(on_idle=lambda: advice in caplog.text and waiter.stop())
    endpoint = "tcp://127.0.0.1:0" if bind else open_socket(theirs).last_endpoint.decode()
    with reader_on(f"{ours}+{endpoint}?bind={bind}", waiter) as reader:
        if bind:
            open_socket(theirs, reader.channel.endpoint)
        with pytest.raises(Stopped):
            reader.read()
    assert (len(caplog.records), reader.bad_messages) == (1, 0)
