"""Reads SigMF recordings, as a pair of files or an archive."""

import json
import logging
import math
import os
import re
import tarfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Extents, Frames
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.segments import Segment
from gsstream.formats.recording.source import InputFile
from gsstream.formats.storage.text import open_text
from gsstream.streams import ReadOptions
from gsstream.validation import positive_number

logger = logging.getLogger(__name__)

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
EXTENSION = "gsstream"
MAX_METADATA_BYTES = 256 << 20  # The JSON is parsed whole, so this bounds the memory.
_ARCHIVES = (ARCHIVE, ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
# What tells how this file was stored or published, and so is untrue of one that is made from it.
_NOT_CARRIED = re.compile(
    rf"{EXTENSION}:.*|core:(datatype|version|sample_rate|num_channels|sha512|offset|recorder|dataset"
    "|trailing_bytes|metadata_only|extensions|data_doi|meta_doi|collection"
    "|sample_start|global_index|header_bytes)"
)

Table = Mapping[str, Any]


def find_sigmf(path: Path) -> Path | None:
    """The metadata file or archive that `path` stands for, if it names a SigMF recording."""
    if path.name.lower().endswith(_ARCHIVES) and os.path.exists(path):
        return path
    if path.suffix.lower() == META:
        return path
    if path.suffix.lower() in (DATA, ARCHIVE):
        candidates = [path.with_suffix(META.upper() if path.suffix.isupper() else META)]
    else:
        candidates = (
            [] if os.path.isfile(path) else [Path(f"{path}{end}") for end in (META, ARCHIVE)]
        )
    return next(filter(os.path.isfile, candidates), None)


def read_sigmf(source: InputFile) -> Samples:
    path, options = source.path, source.options
    in_archive = path.suffix.lower() != META
    if in_archive:
        with parsing("SigMF archive"):
            metadata, data, size = _open_archive(path, source.resources, options)
    else:
        metadata = _load(source.file, options)
        data = source.open(path.with_name(_data_name(path.name, metadata)))
        size = data.seek(0, 2)
    description, captures = metadata["global"], _entries(metadata, "captures")
    stated = description.get("core:datatype", options.format)
    if not isinstance(stated, str):
        raise InputError("it has no core:datatype; give --format")
    datatype, channels = Datatype.parse(stated), _count(description, "core:num_channels", 1)
    # The specification counts starts from core:offset, though not every writer does.
    offset = _count(description, "core:offset", 0)
    shift = offset if captures and _start(captures[0]) >= offset else 0
    extents, position, headers = Extents(data), 0, 0
    end = size - _count(description, "core:trailing_bytes", 0)
    for capture in captures:
        if skipped := _count(capture, "core:header_bytes", 0):
            header_at = min(end, headers + (_start(capture) - shift) * datatype.itemsize * channels)
            extents.add(position, header_at - position)
            position, headers = header_at + skipped, headers + skipped
    extents.add(position, end - position)
    samples = (_ArchivedFrames if in_archive else Frames)(
        path, extents, datatype, channels, options
    )
    if options.rate is None and description.get("core:sample_rate") is not None:
        samples.rate = positive_number("core:sample_rate", description["core:sample_rate"])
    annotations = _entries(metadata, "annotations")
    samples.segments = _segments(description, captures, shift)
    samples.changes = _changes(annotations, shift)
    samples.description = _carried_description(path, description)
    samples.annotations = tuple(_carried_annotations(annotations, shift))
    if samples.channels < channels:
        _narrow_to_channel(samples, channels)
    ends = [
        _start(entry) + _count(entry, "core:sample_count", 0) for entry in captures + annotations
    ]
    if max(ends, default=0) - offset > samples.length:
        logger.warning(
            "%s is cut short: it has %d samples, and its metadata speaks of %d",
            *(path, samples.length, max(ends) - offset),
        )
    return samples


def _narrow_to_channel(samples: Frames, stored: int) -> None:
    """Make the keys of SigMF's spatial extension true of the one channel that is read."""
    channel, index, geometry = (
        samples.first_channel,
        "spatial:channel_index",
        "spatial:element_geometry",
    )
    if type(first := samples.description.get(index)) is int:
        samples.description = {**samples.description, index: first + channel}

    def narrowed(segment: Segment) -> Segment:
        points = segment.fields.get(geometry)
        if not isinstance(points, list) or len(points) != stored:
            return segment
        return replace(segment, fields={**segment.fields, geometry: [points[channel]]})

    samples.segments = list(map(narrowed, samples.segments))


class _ArchivedFrames(Frames):
    def read(self, start: int, count: int) -> np.ndarray:
        with parsing(f"SigMF archive past sample {start}"):
            return super().read(start, count)


def _open_archive(
    path: Path, resources: ExitStack, options: ReadOptions
) -> tuple[Table, IO[bytes], int]:
    """The metadata, and the samples with their size, read in place: nothing is extracted."""
    archive: Any
    if path.suffix.lower() == ".zip":
        archive = resources.enter_context(zipfile.ZipFile(path))
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        open_member = archive.open
    else:
        archive = resources.enter_context(tarfile.open(path))  # noqa: SIM115
        sizes = {member.name: member.size for member in archive if member.isfile()}
        open_member = archive.extractfile
    # macOS adds a "._" companion to each file.
    names = [name for name in sizes if name.endswith(META) and "/._" not in f"/{name}"]
    if not names:
        raise InputError(f"the archive holds no {META} file")
    if len(names) > 1:
        logger.warning("%s holds %d recordings; reading the first, %r", path, len(names), names[0])
    with open_member(names[0]) as file:
        metadata = _load(file, options)
    folder, slash, name = names[0].rpartition("/")
    member = folder + slash + _data_name(name, metadata)
    if member not in sizes:
        raise InputError(f"the archive lacks {member!r}")
    return metadata, resources.enter_context(open_member(member)), sizes[member]


def _load(file: IO[bytes], options: ReadOptions) -> Table:
    with parsing("SigMF metadata file"), open_text(file, options.encoding) as text:
        content = text.read(MAX_METADATA_BYTES + 1)
        if len(content) > MAX_METADATA_BYTES:
            raise InputError(f"its metadata is over the limit of {MAX_METADATA_BYTES >> 20} MiB")
        metadata = json.loads(content)
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise InputError("its metadata has no 'global' object")
    for extension in _entries(metadata["global"], "core:extensions"):
        version = str(extension.get("version"))
        if extension.get("name") == EXTENSION and not version.startswith("1."):
            raise InputError(
                f"its {EXTENSION} extension has version {version!r:.40}; upgrade gsstream"
            )
    return metadata


def _data_name(meta_name: str, metadata: Table) -> str:
    usual = meta_name[: -len(META)] + (DATA if meta_name.endswith(META) else DATA.upper())
    name = metadata["global"].get("core:dataset") or usual
    if not isinstance(name, str) or Path(name).name != name or not name.isprintable():
        raise InputError(f"core:dataset must name a file beside the metadata, not {name!r:.80}")
    return name


def _entries(table: Table, key: str) -> list[Table]:
    entries = table.get(key) or []
    if isinstance(entries, dict) and key == "core:extensions":  # as SigMF 0.0 wrote it
        return []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{key!r} must be a list of objects")
    return sorted(entries, key=_start)


def _count(table: Table, key: str, default: int) -> int:
    value = default if table.get(key) is None else table[key]
    if type(value) not in (int, float) or not 0 <= value < 2**63 or value != math.floor(value):
        raise InputError(f"{key} must be a whole number from 0, not {value!r:.40}")
    return int(value)


def _start(entry: Table) -> int:
    return _count(entry, "core:sample_start", 0)


def _origin(table: Table) -> dict[str, Any]:
    model, seed = table.get(f"{EXTENSION}:model"), table.get(f"{EXTENSION}:seed")
    return ({"model": model} if isinstance(model, dict) else {}) | (
        {"seed": seed} if isinstance(seed, int) else {}
    )


def _segments(description: Table, captures: list[Table], shift: int) -> list[Segment]:
    segments = [Segment(index=_count(description, "core:offset", 0), origin=_origin(description))]
    for capture in captures:
        last, start = segments[-1], _start(capture) - shift
        expected = last.index + start - last.start
        index = _count(capture, "core:global_index", expected)
        fields = _carried(capture)
        if capture is captures[0] and index >= start:  # no gap: it only says where counting began
            last = segments[0] = replace(last, index=index - start)
            expected = index
        restart = index < expected or capture.get(f"{EXTENSION}:restart") is True
        lost = _count(capture, f"{EXTENSION}:lost", 0 if restart else index - expected)
        if start == last.start:
            segments.pop()
            lost, restart = lost + last.lost, restart or last.restart
        elif index == expected and not (
            lost or restart or fields or last.fields or _origin(capture)
        ):
            continue
        origin = _origin(capture) or ({} if restart and start else last.origin)
        segments.append(Segment(start, index, lost, restart, origin, fields))
    return segments


def _carried(table: Table) -> dict[str, Any]:
    return {key: value for key, value in table.items() if not _NOT_CARRIED.fullmatch(key)}


def _carried_description(path: Path, description: Table) -> Table:
    """The global keys that still hold after processing, with the extensions that define them."""
    extensions = [e for e in _entries(description, "core:extensions") if e.get("name") != EXTENSION]
    for extension in extensions:
        if extension.get("optional") is False:
            logger.warning(
                "%s requires the SigMF extension %.40r, which gsstream does not know; its samples "
                "are read as core:datatype says, which that extension may overrule",
                *(path, extension.get("name")),
            )
    return _carried(description) | ({"core:extensions": extensions} if extensions else {})


def _carried_annotations(annotations: list[Table], shift: int) -> Iterator[Table]:
    for annotation in annotations:
        if f"{EXTENSION}:change" not in annotation:
            yield {"core:sample_start": _start(annotation) - shift} | _carried(annotation)


def _changes(annotations: list[Table], shift: int) -> list[tuple[int, dict[str, Any]]]:
    changes = []
    for annotation in annotations:
        if (change := annotation.get(f"{EXTENSION}:change")) is not None:
            if not isinstance(change, dict) or not isinstance(change.get("params"), dict):
                raise InputError(f"{EXTENSION}:change must hold 'at' and 'params'")
            at = _count(change, "at", _start(annotation))
            changes.append((_start(annotation) - shift, change | {"at": at}))
    return changes
