"""Where the dashboard listens, and whom it answers."""

import hmac
import ipaddress
import re
import socket
from dataclasses import dataclass, field
from typing import Self

from gsstream.errors import InputError

_HOST = r"\[[0-9a-f:.]+\]|[a-z0-9._-]+"
_LISTEN = re.compile(rf"(?:(?P<host>{_HOST}|\*)?:)?(?P<port>[0-9]{{1,5}})")
_HOST_HEADER = re.compile(rf"(?P<host>{_HOST})(?::[0-9]{{1,5}})?")
_ALIASES = {None: "127.0.0.1", "localhost": "127.0.0.1", "*": "0.0.0.0"}


@dataclass(frozen=True)
class Access:
    host: str
    port: int
    token: bytes | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, http: str, token: str | None) -> Self:
        match = _LISTEN.fullmatch(http.strip().lower().removeprefix("http://").removesuffix("/"))
        if not match or int(match["port"]) > 65535:
            raise InputError(f"--http takes HOST:PORT or a port up to 65535, not {http!r:.80}")
        host = _ALIASES.get(match["host"]) or match["host"].strip("[]")
        secret = (token or "").strip().encode(errors="surrogateescape")
        if not secret and not _is_loopback(host):
            raise InputError(
                f"--http {http} can be reached from other machines, so it needs a token: "
                "set GSSTREAM_TOKEN or pass --token"
            )
        return cls(host, int(match["port"]), secret or None)

    def url(self, port: int) -> str:
        return (
            f"http://[{self.host}]:{port}/" if ":" in self.host else f"http://{self.host}:{port}/"
        )

    def accepts_host(self, header: str) -> bool:
        """A web page can point a name of its own at this machine, so other names are refused.

        The port is free, since a tunnel changes it.
        """
        match = _HOST_HEADER.fullmatch(header.lower())
        if not match:
            return False
        name = match["host"].strip("[]")
        if _is_loopback(self.host) or _is_loopback(name):
            return _is_loopback(name)
        machine = socket.gethostname().lower().partition(".")[0]
        return bool(_address(name)) or name == self.host or name.partition(".")[0] == machine

    @staticmethod
    def accepts_origin(origin: str | None, host_header: str) -> bool:
        """Only our own page may call, or a program, which sends no Origin."""
        own = (f"{scheme}://{host_header.lower()}" for scheme in ("http", "https"))
        return origin is None or origin.lower() in own

    def accepts_token(self, offered: bytes) -> bool:
        return hmac.compare_digest(_cookie_for(offered), self.cookie)

    def accepts_cookie(self, offered: str) -> bool:
        return hmac.compare_digest(offered.encode(errors="replace"), self.cookie.encode())

    @property
    def cookie(self) -> str:
        """What a browser keeps in place of the token. It outlasts a restart of the server."""
        return _cookie_for(self.token or b"")


def _cookie_for(token: bytes) -> str:
    return hmac.new(b"gsstream dashboard", token, "sha256").hexdigest()


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host == "localhost"
