"""Keeps a command from writing over what it reads, under whatever name."""

import contextlib
import json
import os
import stat
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path

from gsstream.errors import InputError
from gsstream.formats.codecs.radio.bare import IQ_TAR_MEMBER
from gsstream.formats.folders.listing import is_many, members
from gsstream.formats.storage.locks import check_unlocked
from gsstream.formats.storage.rotation import existing_parts
from gsstream.formats.storage.text import open_text

Target = str | os.PathLike[str] | None

_SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")
# The file beside a recording that holds its header, by the recording's extension.
_SIDE_SUFFIXES = {".c16": ".txt", ".c8": ".txt", ".tmp": ".det", ".prm": ".det", ".blue": ".det"}
_DETACHED_HEADER = ".hdr"  # GNU Radio appends it to the whole name
_MAX_METADATA_BYTES = 256 << 20  # The SigMF reader refuses more.


def check_outputs(
    outputs: Iterable[Target], inputs: Iterable[Target], *, rotating: Iterable[Target] = ()
) -> None:
    """Refuse an output that is an input or another output, or that another process is writing.

    Files are compared by identity, so links and other spellings do not hide one. A recording
    stands for all its files, such as both of a SigMF pair. `--force` does not lift this check.

    Parameters
    ----------
    outputs, inputs : iterable of path or None
        None and socket addresses are passed over. "-" is whichever file the shell has put in
        place of standard output or standard input.
    rotating : iterable of path or None
        Those outputs that are written as numbered parts.

    Raises
    ------
    InputError
        Naming the two.
    """
    in_parts = set(_local(rotating))
    written: dict[Hashable, str] = {}
    for target in _local(outputs):
        identities = _identities(target, _files_written, descriptor=1)
        if target in in_parts and target != "-":
            parts = (part for file in _files_written(Path(target)) for part in existing_parts(file))
            identities |= {_identity(part) for part in parts}
        for identity in identities:
            if identity in written:
                raise _clash(target, written[identity], "the output")
        written |= dict.fromkeys(identities, target)
    folders = {identity: target for identity, target in written.items() if os.path.isdir(target)}
    for name in _each_file(_local(inputs)) if written else ():
        if folders and name != "-" and (folder := folders.get(_identity(Path(name).parent))):
            raise InputError(
                f"the input {name} lies in the output folder {folder}; keep them apart"
            )
        for identity in _identities(name, files_read, descriptor=0) & written.keys():
            raise _clash(written[identity], name, "the input")
    for target in dict.fromkeys(written.values()):
        if target != "-":
            check_unlocked(target)


def _each_file(inputs: Iterable[str]) -> Iterator[str]:
    for name in inputs:
        yield name
        if name != "-" and is_many(Path(name)):
            yield from (member.path for member in members(Path(name)))


def _local(targets: Iterable[Target]) -> list[str]:
    names = (os.fspath(target) for target in targets if target)
    return [name for name in names if "://" not in name and "\0" not in name]


def _clash(output: str, other: str, role: str) -> InputError:
    output = "standard output" if output == "-" else output
    return InputError(
        f"one file is named twice: writing {output} would destroy {role} {other}; "
        "an output needs a name of its own, even with --force"
    )


def _identities(
    target: str, files: Callable[[Path], Iterable[Path]], descriptor: int
) -> set[Hashable]:
    if target != "-":
        return {_identity(file) for file in files(Path(target)) if not _is_device(file)}
    with contextlib.suppress(OSError):
        if stat.S_ISREG((status := os.fstat(descriptor)).st_mode) and status.st_ino:
            return {(status.st_dev, status.st_ino)}
    return set()


def _is_device(path: Path) -> bool:
    """Such as /dev/null, which any number may share."""
    try:
        return stat.S_ISCHR(os.stat(path).st_mode)
    except OSError:
        return False


def _identity(path: Path) -> Hashable:
    with contextlib.suppress(OSError):
        if (status := os.stat(path)).st_ino:  # Some network drives number no files.
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def _files_written(path: Path) -> Iterator[Path]:
    yield path
    if path.suffix.lower() in _SIGMF:
        yield from (path.with_suffix(suffix) for suffix in _SIGMF[:2])


def files_read(path: Path) -> Iterator[Path]:
    """`path`, and the files beside it that hold the rest of that recording."""
    yield path
    if os.path.isdir(path) or not path.name:
        return
    suffix = path.suffix.lower()
    if suffix in _SIGMF:
        beside = _beside(path, path.stem, _SIGMF[:2])
    elif not os.path.exists(path):  # A SigMF recording may be named without its extension.
        beside = _beside(path, path.name, _SIGMF)
    elif member := IQ_TAR_MEMBER.search(path.name):
        beside = _beside(path, path.name[: member.start()], [".xml"])
    elif suffix == _DETACHED_HEADER:
        beside = [path.with_suffix("")]
    else:
        beside = _beside(path, path.name, [_DETACHED_HEADER])
        if suffix in _SIDE_SUFFIXES:
            beside += _beside(path, path.stem, [_SIDE_SUFFIXES[suffix]])
    for file in beside:
        yield file
        if file.suffix.lower() == _SIGMF[0] and (dataset := _sigmf_dataset(file)):
            yield file.parent / dataset


def _beside(path: Path, stem: str, suffixes: Iterable[str]) -> list[Path]:
    """The files that exist in the folder of `path` with these extensions, in either case."""
    names = (stem + spelling for suffix in suffixes for spelling in (suffix, suffix.upper()))
    return [file for name in names if os.path.exists(file := path.with_name(name))]


def _sigmf_dataset(metadata: Path) -> str | None:
    """The file of samples, where the metadata gives it another name than its own."""
    # Whatever is wrong with the file, its reader will say so.
    with (
        contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError),
        open(metadata, "rb") as file,
    ):
        if os.fstat(file.fileno()).st_size <= _MAX_METADATA_BYTES:
            return os.path.basename(json.load(open_text(file))["global"]["core:dataset"])
    return None
