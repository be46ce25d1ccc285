"""Tektronix's tables of baseband samples, in which I and Q alternate down one column."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from gsstream.formats.codecs.table.dialect import Dialect
from gsstream.formats.codecs.table.layout import Layout
from gsstream.formats.recording.reading import Samples
from gsstream.formats.recording.timing import capture_fields

logger = logging.getLogger(__name__)

_MARKS = ("IQ_centerFrequency", "IQ_fftLength", "IQ_rbw", "IQ_span", "IQ_sampleRate")


def _settings(layout: Layout) -> dict[str, str]:
    return {row[0]: row[1] for row in layout.titles if len(row) > 1}


def alternates_iq(layout: Layout) -> bool:
    marked = any(cell in _MARKS for row in layout.titles for cell in row)
    is_iq = marked or _settings(layout).get("Waveform Type") == "IQ"
    return is_iq and len(layout.channels) == 1


class AlternatingIq(Samples):
    """Each two rows as one sample. The times and the interval count rows."""

    def __init__(self, path: Path, rows: Samples, layout: Layout) -> None:
        self._rows, self.length = rows, rows.length // 2
        self.rate = rows.rate and rows.rate / 2
        stated = _settings(layout).get("IQ_centerFrequency", "").replace(",", ".")
        fields = capture_fields(Dialect(None, ".").number(stated))
        self.segments = [
            replace(s, start=s.start // 2, index=s.index // 2, lost=s.lost // 2, fields=fields)
            for s in rows.segments
        ]
        if rows.length % 2:
            logger.warning("%s ends with an I that has no Q, which is left out", path)

    def read(self, start: int, count: int) -> np.ndarray:
        return self._rows.read(2 * start, 2 * count).view(complex)
