"""Socket addresses: `PATTERN+tcp://HOST:PORT?option=value`, and `rtl_tcp://HOST:PORT`."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import unquote

from gsstream.errors import InputError
from gsstream.quantities import as_hertz, read_number
from gsstream.validation import check_keys, unknown_name

SENDING = ("push", "pub", "rep")
RECEIVING = ("pull", "sub", "req")
RTL_TCP = "rtl_tcp"

_TCP = re.compile(r"tcp://(?P<host>\[[^\]\s]+\]|[^:/\s?]+):(?P<port>[0-9]{1,5}|\*)")
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_PATTERNS_OF_OPTION = {
    "key": ("pub", "sub"),
    "wait": ("pub",),
    "request": ("req",),
    "follow": (*RECEIVING, RTL_TCP),
    **dict.fromkeys(("bind", "wire", "pass_tags", "curve"), SENDING + RECEIVING),
    **dict.fromkeys(("rate", "frequency", "gain", "ppm"), (RTL_TCP,)),
}
_MAX_HERTZ = 2**32 - 1  # what a command of rtl_tcp can hold
# Far past any tuner. They catch a gain given in tenths of a decibel, or a correction in hertz.
_MAX_GAIN_DB, _MAX_PPM = 100, 1000


@dataclass(frozen=True, kw_only=True)
class Address:
    """One of our own sockets. The fields after `endpoint` are the options of docs/wire.md."""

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
    rate: int | None = None
    frequency: int | None = None
    gain: float | Literal["auto"] | None = None
    ppm: int | None = None

    @property
    def raw(self) -> bool:
        """Whether messages hold bare samples, whose format the user must state."""
        return self.wire == "raw"


def is_address(text: str) -> bool:
    """Whether an input or output names a socket, and not a file or a pipe."""
    return "://" in text


def parse_address(text: str, *, sending: bool) -> Address:
    """Read the address of one of our own sockets.

    Parameters
    ----------
    text : str
        The address, with its options.
    sending : bool
        Whether it is an output.

    Raises
    ------
    InputError
        If it is malformed, or an option does not suit its pattern.

    Examples
    --------
    >>> parse_address("push+tcp://localhost:5555?wire=raw", sending=True).endpoint
    'tcp://127.0.0.1:5555'
    >>> parse_address("rtl_tcp://[::1]:1234?frequency=433.92M", sending=False).frequency
    433920000
    """
    try:
        return _parse(text, sending)
    except InputError as error:
        raise InputError(f"{text}: {error}") from None


def _parse(text: str, sending: bool) -> Address:
    location, _, query = text.partition("?")
    pattern, _, endpoint = location.partition("+")
    patterns = SENDING if sending else RECEIVING
    if location.startswith(f"{RTL_TCP}://") and not sending:
        pattern, endpoint = RTL_TCP, location.removeprefix("rtl_")
        if not _TCP.fullmatch(endpoint):
            raise InputError("name the server's host and port, as in rtl_tcp://127.0.0.1:1234")
    elif pattern not in patterns:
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
    check_keys(texts, _PATTERNS_OF_OPTION, "option")
    for name in texts:
        if pattern not in (patterns := _PATTERNS_OF_OPTION[name]):
            raise InputError(f"the option {name} is for {', '.join(patterns)}, not {pattern}")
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
    if _PATTERNS_OF_OPTION[name] == (RTL_TCP,):
        return _tuner_value(name, text)
    if text.lower() not in _BOOLEANS:
        raise InputError(f"{name} must be true or false, not {text!r}")
    return _BOOLEANS[text.lower()]


def _tuner_value(name: str, text: str) -> Any:
    if name in ("rate", "frequency"):
        return whole_hertz(name, text)
    if name == "gain" and text == "auto":
        return text
    number = read_number(text)
    if name == "gain":
        if number is None or abs(number) > _MAX_GAIN_DB:
            raise InputError(f"gain must be auto, or in dB up to {_MAX_GAIN_DB}, not {text!r}")
        return float(number)
    if number is None or abs(number) > _MAX_PPM or number % 1:
        raise InputError(f"ppm must be a whole number within ±{_MAX_PPM}, not {text!r}")
    return int(number)


def whole_hertz(name: str, value: str | float) -> int:
    """A rate or a frequency as rtl_tcp takes it, or an InputError that calls it `name`."""
    hertz = as_hertz(name, value)
    if not (1 <= hertz <= _MAX_HERTZ and hertz.is_integer()):
        raise InputError(
            f"{name} must be a whole number of hertz from 1 to {_MAX_HERTZ:,}, not {value}"
        )
    return int(hertz)


def check_endpoint(endpoint: str, *, bind: bool) -> str:
    """A plain ZeroMQ address, as `Channel` takes it, or an InputError."""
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
    return f"tcp://{'127.0.0.1' if bind and host == 'localhost' else host}:{port}"


def host_and_port(endpoint: str) -> tuple[str, int]:
    """The parts of a checked TCP endpoint, as Python's sockets take them."""
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    return host.strip("[]"), int(port)


def is_loopback(endpoint: str) -> bool:
    """Whether only this machine can reach a checked endpoint."""
    match = _TCP.fullmatch(endpoint)
    if not match:
        return True
    try:
        return ipaddress.ip_address(match["host"].strip("[]")).is_loopback
    except ValueError:
        return match["host"] in ("lo", "localhost")
