"""Socket addresses: `PATTERN+tcp://HOST:PORT?option=value`."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from gsstream.errors import InputError
from gsstream.validation import check_keys, unknown_name

SENDING = ("push", "pub", "rep")
RECEIVING = ("pull", "sub", "req")

_TCP = re.compile(r"tcp://(?P<host>\[[^\]\s]+\]|[^:/\s?]+):(?P<port>[0-9]{1,5}|\*)")
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_PATTERNS_OF_OPTION = {
    "key": ("pub", "sub"),
    "wait": ("pub",),
    "request": ("req",),
    "follow": RECEIVING,
}


@dataclass(frozen=True, kw_only=True)
class Address:
    pattern: str
    endpoint: str
    bind: bool
    wire: str = "native"
    key: str = ""
    pass_tags: bool = False
    wait: int = 0
    request: int = 0
    follow: bool = False
    curve: bool | None = None

    @property
    def raw(self) -> bool:
        return self.wire == "raw"


def is_address(text: str) -> bool:
    return "://" in text


def parse_address(text: str, *, sending: bool) -> Address:
    """Read the address of one of our own sockets.

    >>> parse_address("pull+tcp://localhost:5555?wire=raw", sending=False).endpoint
    'tcp://127.0.0.1:5555'
    """
    try:
        return _parse(text, sending)
    except InputError as error:
        raise InputError(f"{text}: {error}") from None


def _parse(text: str, sending: bool) -> Address:
    location, _, query = text.partition("?")
    pattern, _, endpoint = location.partition("+")
    patterns = SENDING if sending else RECEIVING
    if pattern not in patterns:
        role = "an output" if sending else "an input"
        raise InputError(
            f"{role} starts with our own socket's pattern ({', '.join(patterns)}), "
            f"as in {patterns[0]}+tcp://127.0.0.1:5555"
        )
    options = _options(query, pattern)
    bind = options.pop("bind", sending)
    address = Address(
        pattern=pattern, endpoint=check_endpoint(endpoint, bind=bind), bind=bind, **options
    )
    for name in ("key", "pass_tags", "request"):
        if getattr(address, name) and not address.raw:
            raise InputError(f"the option {name} needs wire=raw")
    return address


def _options(query: str, pattern: str) -> dict[str, Any]:
    texts = dict(pair.partition("=")[::2] for pair in query.split("&") if pair)
    check_keys(texts, ("bind", "wire", "pass_tags", "curve", *_PATTERNS_OF_OPTION), "option")
    for name in texts:
        if pattern not in (patterns := _PATTERNS_OF_OPTION.get(name, (pattern,))):
            raise InputError(f"the option {name} is for {' and '.join(patterns)} sockets")
    return {name: _option_value(name, unquote(text)) for name, text in texts.items()}


def _option_value(name: str, text: str) -> Any:
    if name == "key":
        return text
    if name == "wire":
        if text not in ("native", "raw"):
            raise unknown_name("wire", text, ("native", "raw"))
        return text
    if name in ("wait", "request"):
        if not re.fullmatch("[0-9]{1,9}", text):
            raise InputError(f"{name} must be a whole number, not {text!r}")
        return int(text)
    if text.lower() not in _BOOLEANS:
        raise InputError(f"{name} must be true or false, not {text!r}")
    return _BOOLEANS[text.lower()]


def check_endpoint(endpoint: str, *, bind: bool) -> str:
    """A plain ZeroMQ address, in the spelling that libzmq accepts."""
    if endpoint.startswith("ipc://") and len(endpoint) > len("ipc://"):
        return endpoint
    match = _TCP.fullmatch(endpoint)
    if not match:
        raise InputError(f"{endpoint!r} is not of the form tcp://HOST:PORT or ipc://PATH")
    host, port = match["host"], int(match["port"].replace("*", "0"))
    if port > 65535:
        raise InputError(f"port {port} is above 65535")
    if not bind and (host == "*" or port == 0):
        raise InputError(f"cannot connect to {endpoint}: name the peer's host and port")
    return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port}"


def is_loopback(endpoint: str) -> bool:
    """Whether only this machine can reach a checked endpoint."""
    match = _TCP.fullmatch(endpoint)
    if not match:
        return True
    try:
        return ipaddress.ip_address(match["host"].strip("[]")).is_loopback
    except ValueError:
        return match["host"] == "lo"
