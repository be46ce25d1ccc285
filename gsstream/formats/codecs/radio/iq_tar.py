"""Rohde & Schwarz's iq-tar: a file of samples and one of XML, in a tar archive or unpacked."""

import os
import re
import tarfile
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.radio.bare import IQ_TAR_MEMBER
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Extents, Frames
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.segments import Segment
from gsstream.formats.recording.source import InputFile, as_text, head_of
from gsstream.formats.recording.timeline import is_plausible
from gsstream.formats.recording.timing import capture_fields
from gsstream.utc import read_utc

ARCHIVE = ".iq.tar"
# Tar's own mark, and then the name or the beginning of one of the files.
MAGIC = re.compile(
    rb"(?=.{257}ustar).*?(<RS_IQ_TAR|IqTar\w*\.xslt\0|\.(complex|real|polar)\.?\d+ch\.\w+\0)",
    re.DOTALL,
)
_ROOT = "<RS_IQ_TAR_FileFormat"
_MAX_XML_BYTES = 1 << 24  # It may hold a preview of the spectrum.
_ELEMENT = re.compile(r"<(\w{1,40})(?:\s[^<>]{0,200})?>\s*([^<>\s][^<>]{0,300})</")


def find_iq_tar(path: Path) -> Path | None:
    """The archive, or the XML file that describes unpacked samples."""
    if path.name.lower().endswith(ARCHIVE):
        return path if os.path.exists(path) else None
    if member := IQ_TAR_MEMBER.search(path.name):
        path = path.with_name(f"{path.name[: member.start()]}.xml")
    return path if path.suffix == ".xml" and _ROOT in as_text(head_of(path)) else None


def read_iq_tar(source: InputFile) -> Samples:
    with parsing("iq-tar file"):
        is_unpacked = source.path.suffix == ".xml"
        stated, body = _unpacked(source) if is_unpacked else _archived(source)
        layout, datatype = stated["Format"], Datatype.parse(stated["DataType"])
        if layout not in ("complex", "real", "polar"):
            raise InputError(f"its Format is {layout!r:.40}, not complex, real or polar")
        datatype = datatype if layout == "real" else datatype.as_complex()
        channels, scale = int(stated.get("NumberOfChannels", 1)), stated.get("ScalingFactor", 1)
        kind = _PolarFrames if layout == "polar" else Frames
        samples = kind(source.path, body, datatype, channels, source.options)
        # The factor turns the stored number into volts, be it a float or a count.
        counts = 2 ** (8 * datatype.component.itemsize - 1) if datatype.component.kind == "i" else 1
        samples.scale(float(scale) * counts)
        samples.rate = rate if is_plausible(rate := float(stated["Clock"])) else None
        fields = capture_fields(
            float(stated.get("CenterFrequency", 0)), read_utc(stated.get("DateTime"))
        )
    samples.segments = [Segment(fields=fields)]
    return samples


class _PolarFrames(Frames):
    def _decode(self, content: memoryview) -> np.ndarray:
        pairs = super()._decode(content)
        return pairs.real * np.exp(1j * pairs.imag)


def _elements(file: IO[bytes]) -> dict[str, str]:
    """The text of the first element of each name; none if this is other XML."""
    text = as_text(file.read(_MAX_XML_BYTES))
    found = _ELEMENT.findall(text) if _ROOT in text else []
    return {name: value.strip() for name, value in reversed(found)}


def _size(stated: dict[str, str]) -> int:
    rails = int(stated.get("NumberOfChannels", 1)) * (1 if stated["Format"] == "real" else 2)
    return int(stated["Samples"]) * rails * Datatype.parse(stated["DataType"]).itemsize


def _unpacked(source: InputFile) -> tuple[dict[str, str], Extents]:
    stated = _elements(source.file)
    file = source.open(source.path.with_name(Path(stated["DataFilename"]).name))
    return stated, replace(source, file=file).body(0, _size(stated))


def _archived(source: InputFile) -> tuple[dict[str, str], Extents]:
    stated: dict[str, str] = {}
    stored: list[tarfile.TarInfo] = []
    with tarfile.open(fileobj=source.file, mode="r:") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            if member.name.endswith(".xml") and (file := archive.extractfile(member)):
                stated = stated or _elements(file)
            elif not member.name.endswith(".xslt") and not Path(member.name).name.startswith("._"):
                stored.append(member)
            # This returns before tarfile finds that the samples are cut short.
            for data in stored if stated else ():
                if Path(data.name).name == stated["DataFilename"] or IQ_TAR_MEMBER.search(
                    data.name
                ):
                    return stated, source.body(data.offset_data, min(_size(stated), data.size))
    if not stated:
        raise InputError("it is a tar archive, which gsstream does not read; unpack it first")
    raise InputError(f"the archive lacks {stated.get('DataFilename')!r:.80}")
