"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import zlib
from pathlib import Path

from gsstream.errors import InputError


def already_exists(path: Path) -> InputError:
    return InputError(f"{path} exists; use --force to overwrite it")


def check_writable(path: str | os.PathLike[str], *, force: bool) -> None:
    """Refuse, before any work is done, a path where no new file can be put."""
    path = Path(path)
    folder = Path(os.path.realpath(path)).parent
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; name a file")
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if os.path.exists(path) and not force:
        raise already_exists(path)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: no permission to write in its folder")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")


def hidden_beside(target: Path, suffix: str) -> Path:
    """A hidden name that belongs to `target` alone, and is within the file system's limit."""
    return target.parent / f".{target.name[:40]}.{zlib.crc32(os.fsencode(target.name)):x}{suffix}"


def write_atomically(
    path: str | os.PathLike[str], content: bytes, *, force: bool = True, durable: bool = True
) -> None:
    """Put `content` at `path`, so that a crash leaves either the old file or the new one.

    With `durable`, it is on the disk when this returns, and so outlasts a power cut too.
    """
    path = Path(path)
    if os.path.exists(path) and not (path.is_file() or path.is_dir()):
        path.write_bytes(content)  # a pipe or device must not be replaced
        return
    check_writable(path, force=force)
    target = Path(os.path.realpath(path))
    # One name for each target, so that the next run removes what a killed one left.
    draft = hidden_beside(target, ".tmp")
    try:
        draft.unlink(missing_ok=True)
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        if force:
            os.replace(draft, target)
        else:
            _publish_new(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
    if durable:
        sync_folder(target)


def _publish_new(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)  # unlike a rename, it fails if another process came first
    except FileExistsError:
        raise already_exists(target) from None
    except OSError:
        os.replace(draft, target)  # a file system without links


def sync_file(path: Path) -> None:
    with open(path, "r+b") as file:
        os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    """Make the name of the file at `path` durable, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
