"""The checkpoint file: a magic string, a version, a SHA-256 digest, then msgpack."""

import hashlib
import os
import struct
from collections.abc import Callable, Collection, Mapping
from typing import Any, Protocol

import msgpack
import numpy as np

from gsstream.errors import InputError
from gsstream.formats.storage.atomic import write_atomically

VERSION = 1
MAX_BYTES = 256 << 20  # It is read whole, and real ones hold only a few megabytes.

_MAGIC = b"gsstream checkpoint\n"
_HEADER = struct.Struct(f"<{len(_MAGIC)}sH32s")
_ARRAY = 1  # msgpack extension type
_AFRESH = "move it away to start afresh"
_DAMAGED = f"the checkpoint is damaged; {_AFRESH}"

FilePath = str | os.PathLike[str]


class Stateful(Protocol):
    def get_state(self) -> dict[str, Any]: ...

    def set_state(self, state: dict[str, Any]) -> None: ...


def save_checkpoint(stateful: Stateful, path: FilePath) -> None:
    """Store the state of an object, whole or not at all.

    Parameters
    ----------
    stateful : NoiseGenerator, Injector or OnlineEstimator
        Or any object whose `get_state` gives plain values and numeric arrays.
    path : path
        The file, which is replaced if it exists. It is on the disk when this returns.

    Raises
    ------
    InputError
        If no file can be put at `path`.
    """
    write(path, type(stateful).__name__, {}, stateful.get_state())


def load_checkpoint(stateful: Stateful, path: FilePath) -> None:
    """Make an object go on from a state that `save_checkpoint` stored.

    Parameters
    ----------
    stateful : NoiseGenerator, Injector or OnlineEstimator
        Built as the saved one was: of the same class, sample type and method.
    path : path
        The file. It holds only numbers and text, so loading it runs no code.

    Raises
    ------
    InputError
        If the file is missing or damaged, or holds the state of something else.
    """
    state, _ = read(path, type(stateful).__name__, {})
    try:
        stateful.set_state(state)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write(path: FilePath, kind: str, settings: Mapping[str, Any], content: Any) -> None:
    body = pack({"kind": kind, "settings": settings, "content": content})
    write_atomically(path, _HEADER.pack(_MAGIC, VERSION, hashlib.sha256(body).digest()) + body)


def read(
    path: FilePath,
    kind: str,
    settings: Mapping[str, Any],
    may_differ: Collection[str] = (),
    defaults: Mapping[str, Any] | None = None,
    upgrade: Callable[[Any], Any] = lambda settings: settings,
) -> tuple[dict[str, Any], list[str]]:
    """The content of a checkpoint that is whole, and was made with these settings.

    Also gives those of the settings in `may_differ` that do. A setting that is left out
    equals its value in `defaults`, or None. Both sides are compared as `upgrade` gives them.
    """
    try:
        stored = unpack(_verified_body(path))
        if stored["kind"] != kind:
            raise InputError(f"it holds the state of a {stored['kind']}, not of a {kind}")
        then, now = ({**(defaults or {}), **stated} for stated in (stored["settings"], settings))
        return stored["content"], _compare(upgrade(then), upgrade(unpack(pack(now))), may_differ)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path}: {_DAMAGED}") from None


def _verified_body(path: FilePath) -> bytes:
    try:
        with open(path, "rb") as file:
            header = file.read(_HEADER.size)
            if not header.startswith(_MAGIC) or len(header) < _HEADER.size:
                raise InputError(f"not a gsstream checkpoint, or a damaged one; {_AFRESH}")
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise InputError(f"a checkpoint may hold at most {MAX_BYTES >> 20} MiB")
            body = file.read()
    except OSError as error:
        raise InputError(str(error.strerror)) from None
    _, version, digest = _HEADER.unpack(header)
    if version != VERSION:
        raise InputError(f"checkpoint version {version} is unknown; this gsstream reads {VERSION}")
    if hashlib.sha256(body).digest() != digest:
        raise InputError(_DAMAGED)
    return body


def _compare(
    stored: Mapping[str, Any], wanted: Mapping[str, Any], may_differ: Collection[str]
) -> list[str]:
    different = [key for key in {**wanted, **stored} if stored.get(key) != wanted.get(key)]
    for key in different:
        if key not in may_differ:
            then, now = stored.get(key), wanted.get(key)
            values = f" ({then!r}, now {now!r})" if len(f"{then}{now}") < 80 else ""
            raise InputError(f"the checkpoint was made with another {key}{values}; {_AFRESH}")
    return different


def pack(value: Any) -> bytes:
    return msgpack.packb(value, default=_pack_numpy)


def unpack(content: bytes) -> Any:
    try:
        return msgpack.unpackb(content, ext_hook=_unpack_array)
    except (ValueError, TypeError, OverflowError, SyntaxError):
        raise InputError(_DAMAGED) from None


def _pack_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return msgpack.ExtType(_ARRAY, pack([value.dtype.str, value.shape, value.tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a checkpoint cannot hold {value!r:.80}")


def _unpack_array(code: int, content: bytes) -> np.ndarray:
    name, shape, data = msgpack.unpackb(content)
    if code != _ARRAY or not isinstance(name, str) or np.dtype(name).kind not in "biufc":
        raise ValueError("not an array of numbers")
    return np.frombuffer(data, name).reshape(shape).copy()
