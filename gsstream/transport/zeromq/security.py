"""ZeroMQ CURVE: key files, and who may connect."""

import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import msgspec
import zmq
from zmq.utils import z85

from gsstream.errors import InputError

log = logging.getLogger(__name__)

PUBLIC_SUFFIX = ".key"
SECRET_SUFFIX = ".key_secret"
_MAX_KEY_FILE_BYTES = 1 << 16  # A key file has some hundreds, so a larger file is not read.


class Keys(msgspec.Struct, frozen=True, kw_only=True):
    """Paths of key files. The side that binds is the CURVE server."""

    key: str | None = None  # our own secret key
    allow: tuple[str, ...] = ()  # public keys, or folders of them, that may connect to us
    server_key: str | None = None  # the public key of the side that we connect to

    def __bool__(self) -> bool:
        return bool(self.key or self.allow or self.server_key)


def write_key_pair(stem: Path, *, force: bool = False) -> tuple[Path, Path]:
    """Write `stem.key` and `stem.key_secret`, readable by their owner alone.

    Returns the two paths. Raises InputError if either exists, unless `force` is set.
    """
    from zmq.auth import create_certificates

    targets = Path(f"{stem}{PUBLIC_SUFFIX}"), Path(f"{stem}{SECRET_SUFFIX}")
    for target in targets:
        if target.exists() and not force:
            raise InputError(f"{target} exists; pass --force to replace it")
    stem.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Made inside a private folder, so that the secret is never readable by others.
    with tempfile.TemporaryDirectory(dir=stem.parent) as folder:
        for made, target in zip(create_certificates(folder, "new"), targets, strict=True):
            os.chmod(made, 0o600)
            os.replace(made, target)
    return targets


def secure(socket: zmq.Socket, keys: Keys, *, bind: bool) -> Callable[[], None]:
    """Turn on CURVE before the socket is attached. Returns what to call once it is closed."""
    if not keys.key:
        raise InputError("CURVE needs our own secret key: pass --key, made by gsstream keygen")
    public, secret = _read_key(Path(keys.key))
    if secret is None:
        raise InputError(f"{keys.key} holds no secret key; --key takes the {SECRET_SUFFIX} file")
    if os.name == "posix" and os.stat(keys.key).st_mode & 0o077:
        log.warning("%s can be read by other users; run chmod 600 on it", keys.key)
    socket.curve_publickey, socket.curve_secretkey = public, secret
    if bind:
        return _admit_only(socket, _allowed_keys(keys.allow))
    if not keys.server_key:
        raise InputError("connecting with keys needs the peer's public key: pass --server-key")
    socket.curve_serverkey = _read_key(Path(keys.server_key))[0]
    return lambda: None


class _AllowList:
    def __init__(self, allowed: set[bytes]) -> None:
        self._allowed = allowed

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._allowed


def _admit_only(socket: zmq.Socket, allowed: set[bytes]) -> Callable[[], None]:
    from zmq.auth.thread import ThreadAuthenticator

    # Refusals are reported by the channel, at a limited rate.
    authenticator = ThreadAuthenticator(socket.context, log=logging.Logger("zap", logging.ERROR))
    authenticator.start()
    authenticator.configure_curve_callback(credentials_provider=_AllowList(allowed))
    socket.curve_server = True
    return authenticator.stop


def _allowed_keys(entries: tuple[str, ...]) -> set[bytes]:
    files: list[Path] = []
    for path in map(Path, entries):
        files += path.glob(f"*{PUBLIC_SUFFIX}") if path.is_dir() else [path]
    if not files:
        raise InputError(
            f"binding with keys needs the clients' public keys: pass --allow with a "
            f"{PUBLIC_SUFFIX} file or a folder that holds some"
        )
    return {_read_key(file)[0] for file in files}


def _read_key(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    if not path.is_file():
        raise InputError(f"{path}: no such key file")
    try:
        if path.stat().st_size > _MAX_KEY_FILE_BYTES:
            raise ValueError
        public, secret = load_certificate(path)
        if any(key is not None and len(z85.decode(key)) != 32 for key in (public, secret)):
            raise ValueError
    except Exception as error:  # The key parser raises whatever its indexing runs into.
        reason = error.strerror if isinstance(error, OSError) else "not a CURVE key file"
        raise InputError(f"{path}: {reason}") from None
    return public, secret
