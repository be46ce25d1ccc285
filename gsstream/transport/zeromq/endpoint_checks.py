"""What libzmq does not check about an endpoint: who holds an ipc path, and a host's IP version."""

import contextlib
import logging
import os
import socket
import stat
import time
from collections.abc import Iterator

import zmq

from gsstream.errors import InputError
from gsstream.transport.address import host_and_port
from gsstream.transport.waiting import SLICE_SECONDS

log = logging.getLogger(__name__)

_LOCK_SECONDS = 1.0  # A block holds the folder for one bind; a longer lock is another program's.


def check_supported(endpoint: str) -> None:
    if endpoint.startswith("ipc://") and not (hasattr(socket, "AF_UNIX") and zmq.has("ipc")):
        raise InputError(f"{endpoint} needs the sockets of a POSIX system; use tcp:// here")


@contextlib.contextmanager
def claiming(endpoint: str) -> Iterator[None]:
    """Around a bind. libzmq deletes whatever is at an ipc path, so only a dead socket may be."""
    if not endpoint.startswith("ipc://"):
        yield
        return
    path = endpoint.removeprefix("ipc://")
    with _locked(os.path.dirname(path) or "."):
        if obstacle := _obstacle_at(path):
            raise InputError(f"cannot bind {endpoint}: {obstacle}")
        yield


def _obstacle_at(path: str) -> str | None:
    try:
        mode = os.lstat(path).st_mode
    except (OSError, ValueError):
        return None  # Either nothing is there, or the bind will name the fault.
    if not stat.S_ISSOCK(mode):
        kinds = {stat.S_IFREG: "an ordinary file", stat.S_IFIFO: "a named pipe"}
        kinds |= {stat.S_IFDIR: "a folder", stat.S_IFLNK: "a symbolic link"}
        return f"{kinds.get(stat.S_IFMT(mode), 'a device')} is there"
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(SLICE_SECONDS)
        try:
            probe.connect(path)
        except (ConnectionRefusedError, FileNotFoundError):
            return None
        except OSError as error:
            return f"a socket is there that may be in use ({error.strerror or error})"
    return "it is already in use by a running program"


@contextlib.contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Where the folder can be locked, keep two blocks from both finding a path in it free."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(ImportError, OSError, ValueError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            held.callback(os.close, descriptor)
            deadline = time.monotonic() + _LOCK_SECONDS
            while time.monotonic() < deadline:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(SLICE_SECONDS / 10)
        yield


def route_to(endpoint: str) -> str:
    """The endpoint that libzmq should connect to now, since it tries only one address of a name.

    That is the IPv4 address, unless the name has none, or is localhost and only [::1] listens.
    """
    if not endpoint.startswith("tcp://"):
        return endpoint
    host, port = host_and_port(endpoint)
    if host == "localhost":
        usual = f"tcp://127.0.0.1:{port}"
        return moved_from(usual, endpoint) or usual
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        log.warning("cannot find the host %s; waiting for it", host)
        return endpoint
    if any(family == socket.AF_INET for family, *_ in found):
        return endpoint
    return f"tcp://[{found[0][4][0]}]:{port}"


def moved_from(route: str, endpoint: str) -> str | None:
    """For localhost, the other loopback address if a peer listens there and not on `route`.

    Connecting to both would not do: a peer that listens on both would deal its messages out.
    """
    if not endpoint.startswith("tcp://localhost:"):
        return None
    host, port = host_and_port(route)
    other = f"tcp://{'127.0.0.1' if host == '::1' else '[::1]'}:{port}"
    return other if _listens(other) and not _listens(route) else None


def _listens(endpoint: str) -> bool:
    try:
        with socket.create_connection(host_and_port(endpoint), SLICE_SECONDS) as probe:
            # TCP connects a socket to itself if it is given the very port that it asks for.
            return probe.getsockname() != probe.getpeername()
    except OSError:
        return False
