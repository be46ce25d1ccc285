"""The recent waveform as minima and maxima, so that no impulse vanishes from a plot."""

import math
import time
from collections import deque
from typing import Any

import numpy as np

from gsstream.measure.levels import envelope
from gsstream.streams import Buffer

POINTS = 800  # about one for each pixel of the dashboard's plot
SECONDS_SHOWN = 8  # 10 ms a point, at which the plot scrolls at a readable pace
_WIDTH_WITHOUT_RATE = 256  # samples a point: about the same at audio rates
SECONDS_AFTER_LAST_LOOK = 10  # A page that is reloaded finds the waveform unbroken.


class Envelope:
    """Each point covers `width` samples; those of a complex stream span both I and Q.

    Of several channels it shows the first. It is kept up only while someone looks, so that it
    costs nothing otherwise.
    """

    def __init__(self) -> None:
        self._points: deque[tuple[int, float, float]] = deque(maxlen=POINTS)
        self._width = _WIDTH_WITHOUT_RATE
        self._is_complex = False
        self._watched_until = 0.0

    def update(self, buffer: Buffer) -> None:
        if time.monotonic() > self._watched_until:
            self._points.clear()
            return
        rate = buffer.rate
        width = max(round(rate * SECONDS_SHOWN / POINTS), 1) if rate else _WIDTH_WITHOUT_RATE
        if buffer.restart or width != self._width:
            self._points.clear()
        samples = buffer.samples[-POINTS * width :]
        if not len(samples):
            return
        samples = samples.reshape(len(samples), -1)[:, 0]
        self._width, self._is_complex = width, samples.dtype.kind == "c"
        first = buffer.end - len(samples)
        starts = np.arange(first - first % width, buffer.end, width)
        lows, highs = envelope(samples, np.maximum(starts - first, 0))
        if self._points and self._points[-1][0] == starts[0]:
            _, low, high = self._points.pop()
            lows[0], highs[0] = np.fmin(lows[0], low), np.fmax(highs[0], high)
        self._points.extend(zip(starts.tolist(), lows.tolist(), highs.tolist(), strict=True))

    def view(self) -> dict[str, Any]:
        self._watched_until = time.monotonic() + SECONDS_AFTER_LAST_LOOK
        points = [point for point in self._points.copy() if math.isfinite(point[2] - point[1])]
        index, low, high = map(list, zip(*points, strict=True)) if points else ([], [], [])
        return {
            "index": index,
            "low": low,
            "high": high,
            "width": self._width,
            "complex": self._is_complex,
        }
