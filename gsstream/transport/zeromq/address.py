"""ZeroMQ addresses: `PATTERN+tcp://HOST:PORT?option=value` and `PATTERN+ipc://PATH`."""

import logging
import re
from dataclasses import dataclass
from typing import Any

from gsstream.errors import InputError
from gsstream.transport.address import Address, boolean_option, check_endpoint, split_options
from gsstream.transport.zeromq.security import Keys
from gsstream.validation import unknown_name

log = logging.getLogger(__name__)

_SENDING = ("push", "pub", "rep")
_RECEIVING = ("pull", "sub", "req")
_PATTERNS_OF_OPTION = {
    "key": ("pub", "sub"),
    "wait": ("pub",),
    "request": ("req",),
    "follow": _RECEIVING,
    **dict.fromkeys(("bind", "wire", "pass_tags", "curve"), _SENDING + _RECEIVING),
}


@dataclass(frozen=True, kw_only=True)
class ZmqAddress(Address):
    """One of our own sockets. The fields after `pattern` are the options of docs/wire.md."""

    pattern: str
    bind: bool
    key: str = ""
    pass_tags: bool = False
    wait: int = 0
    request: int = 0
    follow: bool = False
    curve: bool | None = None

    def keys_to_use(self, keys: Keys | None) -> Keys | None:
        """The block's CURVE keys, if this socket uses them."""
        if self.curve and not keys:
            raise InputError(f"{self.endpoint} asks for curve, but there is no --key")
        if self.curve is None and self.raw:
            if keys:
                log.warning(
                    "%s is not encrypted, as it is raw; curve=true forces it", self.endpoint
                )
            return None
        return None if self.curve is False else keys


def parse_zmq_address(text: str, sending: bool) -> ZmqAddress:
    location, texts = split_options(text, _PATTERNS_OF_OPTION)
    pattern, _, endpoint = location.partition("+")
    if pattern not in (patterns := _SENDING if sending else _RECEIVING):
        role = "an output" if sending else "an input"
        raise InputError(
            f"{role} starts with our own socket's pattern ({', '.join(patterns)}), "
            f"as in {patterns[0]}+tcp://127.0.0.1:5555"
        )
    options = {name: _option_value(name, value, pattern) for name, value in texts.items()}
    bind, raw = options.pop("bind", sending), options.pop("wire", None) == "raw"
    for name in ("key", "pass_tags", "request"):
        if options.get(name) and not raw:
            raise InputError(f"the option {name} needs wire=raw")
    endpoint = check_endpoint(endpoint, bind=bind)
    return ZmqAddress(pattern=pattern, endpoint=endpoint, bind=bind, raw=raw, **options)


def _option_value(name: str, text: str, pattern: str) -> Any:
    if pattern not in (patterns := _PATTERNS_OF_OPTION[name]):
        raise InputError(f"the option {name} is for {', '.join(patterns)}, not {pattern}")
    if name == "wire" and text not in ("native", "raw"):
        raise unknown_name("wire", text, ("native", "raw"))
    if name in ("key", "wire"):
        return text
    if name in ("wait", "request"):
        if not re.fullmatch("[0-9]{1,9}", text):
            raise InputError(f"{name} must be a whole number, not {text!r}")
        return int(text)
    return boolean_option(name, text)


def report_address(key: str, text: str, *, sending: bool) -> ZmqAddress:
    """The socket that the key `publish` or `mirror` names. Only the native wire carries reports."""
    try:
        if (address := parse_zmq_address(text, sending)).raw:
            raise InputError("reports cannot be published on a raw wire")
    except InputError as error:
        raise InputError(f"--{key} {text}: {error}") from None
    return address
