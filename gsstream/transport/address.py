"""What the address of an input or output names, and the registry of the schemes that open one."""

import ipaddress
import os
import re
import stat
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple
from urllib.parse import unquote

from gsstream.errors import InputError
from gsstream.plugins import Registry
from gsstream.streams import Reader, Writer
from gsstream.validation import check_keys

TCP = re.compile(r"tcp://(?P<host>\[[^\]\s]+\]|[^:/\s?]+):(?P<port>[0-9]{1,5}|\*)")
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_PIPE = "-"


@dataclass(frozen=True, kw_only=True)
class Address:
    """A checked address. Each scheme's subclass adds its options as fields."""

    endpoint: str
    raw: bool = False  # whether it carries bare samples, whose format the user must state
    format: ClassVar[str | None] = None  # the SigMF datatype, if the protocol has only one
    rate: float | None = None  # On an output, a source that states none takes it.
    usual_rate: ClassVar[float | None] = None  # for a source whose model states none either
    needs_pacing: ClassVar[bool] = False  # whether it takes samples however fast they come

    @property
    def is_exposed(self) -> bool:
        """Whether other machines could use it, with no way to keep them out."""
        return False


class Scheme(NamedTuple):
    """How one kind of address is read and opened. `keys` are the block's CURVE keys, or None."""

    parse: Callable[[str, bool], Address]  # (text, sending); it opens nothing
    reader: Callable[..., Reader]  # (address, read options, waiter, keys, checkpoint or None)
    writer: Callable[..., Writer] | None = None  # (address, format or None, waiter, keys)


# By what comes before "://" or "+".
SCHEMES: Registry[Scheme] = Registry(
    "address scheme",
    "gsstream.schemes",
    {
        **dict.fromkeys(
            ("push", "pub", "rep", "pull", "sub", "req"), "gsstream.transport.zeromq.scheme:SCHEME"
        ),
        "rtl_tcp": "gsstream.transport.rtl_tcp_server:SCHEME",
        "soapy": "gsstream.transport.devices.soapy:SCHEME",
        "audio": "gsstream.transport.devices.audio:SCHEME",
        _PIPE: "gsstream.transport.pipes:SCHEME",
    },
)


def is_url(target: str) -> bool:
    """Whether an input or output states its scheme, and so is no path."""
    return "://" in target


def is_pipe(target: str) -> bool:
    """Whether an input or output is "-", a named pipe or a device."""
    if target == "-":
        return True
    try:
        mode = os.stat(target).st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def is_file(target: str) -> bool:
    return not is_url(target) and not is_pipe(target)


def scheme_of(target: str) -> Scheme:
    """The scheme of an input or output that is no file."""
    name = re.split(r"\+|://", target)[0] if is_url(target) else _PIPE
    if name not in SCHEMES:
        known = ", ".join(known for known in SCHEMES if known != _PIPE)
        raise InputError(
            f"an address starts with our own socket's pattern or another scheme ({known}), "
            "as in push+tcp://127.0.0.1:5555"
        )
    return SCHEMES[name]


def parse_address(target: str, *, sending: bool) -> Address:
    """Check an input or output that is no file.

    >>> parse_address("push+tcp://localhost:5555?wire=raw", sending=True).endpoint
    'tcp://127.0.0.1:5555'
    >>> parse_address("rtl_tcp://[::1]:1234?frequency=433.92M", sending=False).frequency
    433920000
    """
    try:
        scheme = scheme_of(target)
        if sending and not scheme.writer:
            raise InputError("this kind of address can only be an input")
        return scheme.parse(target, sending)
    except InputError as error:
        raise InputError(f"{target}: {error}") from None


def split_options(text: str, valid: Iterable[str]) -> tuple[str, dict[str, str]]:
    """What comes before "?", and the text of each option after it."""
    location, _, query = text.partition("?")
    options = dict(pair.partition("=")[::2] for pair in query.split("&") if pair)
    check_keys(options, valid, "option")
    return location, {name: unquote(value) for name, value in options.items()}


def boolean_option(name: str, text: str) -> bool:
    if text.lower() not in _BOOLEANS:
        raise InputError(f"{name} must be true or false, not {text!r}")
    return _BOOLEANS[text.lower()]


def check_endpoint(endpoint: str, *, bind: bool) -> str:
    """A TCP or IPC endpoint in the form that ZeroMQ takes, or an InputError."""
    if endpoint.startswith("ipc://") and len(endpoint) > len("ipc://"):
        return endpoint
    match = TCP.fullmatch(endpoint)
    if not match:
        raise InputError(f"{endpoint!r} is not of the form tcp://HOST:PORT or ipc://PATH")
    host, port = match["host"], int(match["port"].replace("*", "0"))
    if port > 65535:
        raise InputError(f"port {port} is above 65535")
    if not bind and (host == "*" or port == 0):
        raise InputError(f"cannot connect to {endpoint}: name the peer's host and port")
    return f"tcp://{'127.0.0.1' if bind and host == 'localhost' else host}:{port}"


def host_and_port(endpoint: str) -> tuple[str, int]:
    """The parts of a checked TCP endpoint, as Python's sockets take them."""
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    return host.strip("[]"), int(port)


def is_loopback(endpoint: str) -> bool:
    """Whether only this machine can reach a checked endpoint."""
    match = TCP.fullmatch(endpoint)
    if not match:
        return True
    try:
        return ipaddress.ip_address(match["host"].strip("[]")).is_loopback
    except ValueError:
        return match["host"] in ("lo", "localhost")
