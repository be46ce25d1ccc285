"""Which files a folder or a pattern stands for. They are never all held in memory."""

import fnmatch
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from gsstream.errors import InputError
from gsstream.formats.catalogue import TABLE, by_suffix
from gsstream.formats.codecs.radio.bare import UNTYPED_SUFFIXES, datatype_in_name
from gsstream.formats.codecs.sigmf.reading import ARCHIVE, DATA, META, find_sigmf
from gsstream.formats.storage.rotation import is_part_of, parts_pattern

_WILDCARD = re.compile(r"[*?[]")
_DIGITAL_RF_CHANNEL = "drf_properties.h5"
# Digital RF's descriptions and unfinished files, and the headers that lie beside samples.
_NO_SAMPLES = re.compile(r"d(rf|md)_properties\.h5|metadata(@.*)?\.h5|tmp\..*@.*\.h5|.*\.(hdr|det)")
_SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN", "__MACOSX")
_RECORDING, _UNTYPED, _TEXT, _OTHER = range(4)


def is_many(target: Path) -> bool:
    """Whether an input is a folder, a pattern, or the name of an output that was rotated."""
    if os.path.exists(target):
        return os.path.isdir(target)
    if "\0" in str(target) or ((described := find_sigmf(target)) and os.path.exists(described)):
        return False
    return bool(_WILDCARD.search(str(target))) or any(_entries(target))


def members(target: Path) -> Iterator[os.DirEntry[str]]:
    """The recordings among the files, in no order.

    Recorders leave notes and logs beside their recordings. So of typed recordings, untyped raw
    files and text tables, only the sort with the most bytes is taken.
    """
    sizes: Counter[int] = Counter()
    channels = set()
    for entry in _entries(target):
        if entry.name == _DIGITAL_RF_CHANNEL:
            channels.add(os.path.dirname(entry.path))
        if (sort := _sort_of(entry.name)) is not None:
            sizes[sort] += size_of(entry)
    if len(channels) > 1:
        raise InputError(
            f"{target} holds {len(channels)} Digital RF channels; name one, such as {min(channels)}"
        )
    chosen = max(sizes, key=lambda sort: (sort != _OTHER, sizes[sort], -sort), default=_RECORDING)
    for entry in _entries(target):
        if _sort_of(entry.name) == chosen and not _is_named_by_its_metadata(target, entry):
            yield entry


def would_hold(target: Path, path: Path) -> bool:
    """Whether a recording that is written at `path` would become one of the files."""
    if _sort_of(path.name) not in (_RECORDING, _UNTYPED):
        return False
    if os.path.isdir(target):
        return path.resolve().is_relative_to(target.resolve())
    return Path(os.path.abspath(path)).match(os.path.abspath(target))


def size_of(entry: os.DirEntry[str]) -> int:
    try:
        return entry.stat().st_size
    except OSError:  # It has gone since it was listed, which its reader will report.
        return 0


def _sort_of(name: str) -> int | None:
    if _NO_SAMPLES.fullmatch(name):
        return None
    path = Path(name)
    if format := by_suffix(path):
        return _TEXT if format is TABLE else _RECORDING if format.is_read else _OTHER
    if datatype_in_name(path) or f"{ARCHIVE}." in name or name.endswith(".iq.tar"):
        return _RECORDING
    return _UNTYPED if path.suffix.lower() in (*UNTYPED_SUFFIXES, "") else _OTHER


def _is_named_by_its_metadata(target: Path, entry: os.DirEntry[str]) -> bool:
    """Whether it holds the samples of a SigMF pair whose other file is listed too."""
    if not entry.name.endswith(DATA) or not os.path.exists(meta := entry.path[: -len(DATA)] + META):
        return False
    return not target.name.endswith("data") and (
        not _WILDCARD.search(target.name)
        or fnmatch.fnmatch(os.path.basename(meta), target.name)
        or not fnmatch.fnmatch(entry.name, target.name)
    )


def _entries(target: Path) -> Iterator[os.DirEntry[str]]:
    if os.path.isdir(target):
        return _matches(str(target), ["*"])
    if _WILDCARD.search(str(target)):
        return _matches(target.anchor, target.parts[bool(target.anchor) :])
    named = target.with_suffix(META) if target.suffix == ARCHIVE else target
    found = _matches(str(target.parent), [parts_pattern(named)])
    return (entry for entry in found if is_part_of(named, Path(entry.name)))


def _matches(folder: str, parts: Sequence[str]) -> Iterator[os.DirEntry[str]]:
    """The files that match, and all that lie within the folders that do."""
    part, *rest = parts
    if rest and os.path.isdir(inner := os.path.join(folder, part)):
        yield from _matches(inner, rest)
        return
    if part == "**" and rest:
        yield from _matches(folder, rest)
    if rest and not _WILDCARD.search(part):
        return
    try:
        entries = os.scandir(folder or ".")
    except (FileNotFoundError, NotADirectoryError):
        return
    with entries:
        for entry in entries:
            hidden = entry.name.startswith(".") or entry.name in _SYSTEM_FOLDERS
            if hidden or not fnmatch.fnmatch(entry.name, part):
                continue
            if not entry.is_dir():
                yield from [entry] * (not rest and (entry.is_file() or not os.path.exists(entry)))
            elif rest and part != "**":
                yield from _matches(entry.path, rest)
            elif not entry.is_symlink():  # which could lead in a circle
                yield from _matches(entry.path, parts if rest else ["*"])
