"""The recent spectrum, moment by moment."""

import base64
import time
from collections import deque
from typing import Any

import numpy as np

from gsstream.measure.periodogram import SEGMENT, periodograms
from gsstream.runtime.envelope import SECONDS_AFTER_LAST_LOOK, SECONDS_SHOWN
from gsstream.streams import Buffer

ROWS = 160  # 50 ms each, in which a train of bursts or a passing tone shows
_FRAMES_WITHOUT_RATE = 5  # a row: about the same at audio rates
_MOST_FRAMES = 16  # of a row are transformed, which keeps the cost low at any rate
_STEP_DB = 0.75  # between the 255 levels of a byte; 0 is nothing
_FLOOR_DB = 75  # under the median, which leaves 116 dB above it for tones and impulses


class Waterfall:
    """Rows of the first channel's power density. It is kept up only while someone looks."""

    def __init__(self) -> None:
        self._rows: deque[np.ndarray] = deque(maxlen=ROWS)
        self._pieces: list[np.ndarray] = []  # of the row being filled
        self._filled = 0
        self._shape: tuple[float | None, int, bool] = (None, 0, False)  # rate, row, is complex
        self._watched_until = 0.0

    def update(self, buffer: Buffer) -> None:
        """Take the next buffer."""
        rate, samples = buffer.rate, buffer.samples
        if not len(samples):
            return
        frames = round(rate * SECONDS_SHOWN / ROWS / SEGMENT) if rate else _FRAMES_WITHOUT_RATE
        length = max(frames, 1) * SEGMENT
        shape = (rate, length, samples.dtype.kind == "c")
        is_watched = time.monotonic() < self._watched_until
        if shape != self._shape or buffer.restart or not is_watched:
            self._rows.clear()
            self._shape, self._pieces, self._filled = shape, [], 0
        if not is_watched:
            return
        rest = samples.reshape(len(samples), -1)[-ROWS * length :, 0]
        while len(rest):
            part, rest = rest[: length - self._filled], rest[length - self._filled :]
            if (room := _MOST_FRAMES * SEGMENT - self._filled) > 0:
                self._pieces.append(part[:room].copy())
            self._filled = (self._filled + len(part)) % length
            if not self._filled:
                self._rows.append(_density_db(np.concatenate(self._pieces), rate))
                self._pieces = []

    def view(self) -> dict[str, Any] | None:
        """The rows, oldest first, as bytes in base 64: `floor_db` + `step_db` × each."""
        self._watched_until = time.monotonic() + SECONDS_AFTER_LAST_LOOK
        rows, (rate, length, is_complex) = np.array(self._rows.copy()), self._shape
        known = np.isfinite(rows)
        if not known.any():
            return None
        floor = round(float(np.median(rows[known]))) - _FLOOR_DB
        codes = np.where(known, np.clip((rows - floor) / _STEP_DB, 1, 255).round(), 0)
        return {
            "levels": base64.b64encode(codes.astype(np.uint8).tobytes()).decode(),
            "bins": rows.shape[1],
            "floor_db": floor,
            "step_db": _STEP_DB,
            "lowest": -0.5 * is_complex * (rate or 1),
            "spacing": (rate or 1) / SEGMENT,
            "row_length": length / (rate or 1),
            "rows": ROWS,
        }


def _density_db(samples: np.ndarray, rate: float | None) -> np.ndarray:
    with np.errstate(all="ignore"):  # NaN and silence leave the row blank.
        _, density = periodograms(samples - samples.mean(), SEGMENT)
        return 10 * np.log10(density.sum(axis=0, dtype=float) / len(density) / (rate or 1))
