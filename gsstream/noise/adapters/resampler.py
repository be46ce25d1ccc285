"""The engine that gives a model's noise at another rate, or as baseband around a frequency."""

import logging
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gsstream.jit import kernel
from gsstream.noise.adapters.conversion import Conversion
from gsstream.noise.engine import Engine, restored_array, restored_index
from gsstream.noise.phase import TURN, phase_step
from gsstream.noise.saturation import rails_of, store_saturated

log = logging.getLogger(__name__)

# A Kaiser window over ±80 samples of the lower rate: 100 dB down, 2 % of that rate past the edge.
HALF_LENGTH, _KAISER_BETA = 80, 10.0
_SHORT_HALF = 24  # It is flat to 0.1 dB over nine tenths of the band.
# Filters tabulated within one sample of the lower rate. Lines between them err by under -100 dB.
_PHASES = 256
# Samples are kept this much smaller, so that no sum of a filter overflows a float32.
HEADROOM = 8.0
# Values at a time, so that the work arrays stay in the cache.
_PIECE = 1 << 16
# Samples of the source between two copies of its state.
_MARK_SPACING = 4096
# Samples between two phases that are computed afresh; those in between come from a table.
_SHIFT_BLOCK = 256


class _Mark(NamedTuple):
    at: int
    source_state: dict[str, Any]


class Resampler:
    """A polyphase low-pass filter between two frequency shifts.

    Sample m of the stream lies at exactly m · source_rate / rate samples of the source, with no
    delay. The source therefore runs half a filter ahead, and a change takes it back to a mark.
    """

    def __init__(self, source: Engine, model: Any, conversion: Conversion) -> None:
        self._source, self._model, self._conversion = source, model, conversion
        ratio = Fraction(conversion.source_rate) / Fraction(conversion.rate)
        self._ratio = ratio.limit_denominator(1 << 44)  # Its numerator must fit in an int64.
        low, high = conversion.passband
        middle, self._precision = (low + high) / 2, np.finfo(conversion.stream.dtype).dtype
        self._down = _Shift(-middle, conversion.source_rate)
        self._up = _Shift(middle - conversion.center, conversion.rate)
        # An extension covers the edges of the source's band, so a shorter filter can pay for it.
        is_short = conversion.is_extended and ratio < 1
        width = max(high - low, 0) / conversion.source_rate
        table = _polyphase_table(self._ratio, width, _SHORT_HALF if is_short else HALF_LENGTH)
        self._table = table.astype(self._precision)
        # The samples that are kept on each side, of which an extension needs more than the filter
        self._half = max(table.shape[1] // 2, HALF_LENGTH if conversion.is_extended else 0)
        # A row for each rail of each channel, up to the sample of the source that comes next
        self._rows = conversion.stream.rails * conversion.stream.channels
        self._kept, self._end = np.zeros((self._rows, 0), self._precision), 0
        # The first is not later than the stream's position. A second waits to take its place.
        self._marks: list[_Mark] = []
        self._position = 0

    def fill(self, out: np.ndarray, index: int) -> int:
        if not self._marks or index != self._position:  # The latter follows an interrupted call.
            self._kept = self._kept[:, :0]
            self._end = math.floor(index * self._ratio) - self._half + 1
            self._marks = [_Mark(self._end, self._source.get_state())]
            if self._conversion.stream.warns and (warning := self._conversion.coverage_warning()):
                log.warning("%s", warning)
        size, overflows = math.ceil(_PIECE / self._rows / max(float(self._ratio), 1)), 0
        for start in range(0, len(out), size):
            overflows += self._fill_piece(out[start : start + size], index + start)
        return overflows

    def _fill_piece(self, out: np.ndarray, index: int) -> int:
        numerator, denominator = self._ratio.as_integer_ratio()
        overflows = self._read_to(
            (index + len(out) - 1) * numerator // denominator + self._half + 1
        )
        whole, remainder = divmod(index * numerator, denominator)
        first = whole - self._half + 1 - (self._end - self._kept.shape[1])
        values, gain = np.empty((len(out), self._rows)), HEADROOM * self._conversion.gain
        start = first + self._half - self._table.shape[1] // 2
        _interpolate(
            self._kept, self._table, start, remainder, numerator, denominator, gain, values
        )
        self._up.apply(values, index)
        self._complete(values, out, first, remainder)
        self._position = index + len(out)
        self._move_marks()
        return max(store_saturated(values, out), min(overflows, len(out)))

    def _complete(self, values: np.ndarray, out: np.ndarray, first: int, remainder: int) -> None:
        """For a subclass: change `values`, which are made from the kept samples from `first` on."""

    def _read_to(self, end: int) -> int:
        if end <= self._end:
            return 0
        source, stream = self._conversion.source, self._conversion.stream
        samples = source.empty(end - self._end)
        overflows = self._source.fill(samples, self._end)
        if source.rails != stream.rails:
            samples = samples.real.astype(stream.dtype)
        values = rails_of(samples).reshape(len(samples), -1)
        values /= HEADROOM
        self._down.apply(values, self._end)
        kept = np.empty((self._rows, self._kept.shape[1] + len(values)), self._precision)
        self._kept, self._end = np.concatenate([self._kept, values.T], axis=1, out=kept), end
        return overflows

    def _move_marks(self) -> None:
        if len(self._marks) == 2 and self._marks[1].at <= self._position * self._ratio:
            del self._marks[0]
            needed = self._end - self._marks[0].at + self._half
            self._kept = self._kept[:, -needed:].copy()
        if len(self._marks) == 1 and self._end - self._marks[0].at >= _MARK_SPACING:
            self._marks.append(_Mark(self._end, self._source.get_state()))

    def set_model(self, model: Any) -> None:
        if model == self._model:
            return
        if self._marks:
            self.set_state(self.get_state())
            self._read_to(math.ceil(self._position * self._ratio))
        self._source.set_model(model)
        self._model = model
        if self._marks:
            self._marks = [_Mark(self._end, self._source.get_state())]
            self._kept = self._kept[:, -self._half :].copy()

    def get_state(self) -> dict[str, Any]:
        if not self._marks:
            return {"mark": None, "source": self._source.get_state()}
        index, source = self._marks[0]
        past = self._kept[:, : self._kept.shape[1] - (self._end - index)].copy()
        return {"mark": index, "source": source, "past": past, "position": self._position}

    def set_state(self, state: dict[str, Any]) -> None:
        self._source.set_state(state["source"])
        self._marks, self._kept = [], self._kept[:, :0]
        if state["mark"] is not None:
            self._end, self._position = map(restored_index, (state["mark"], state["position"]))
            self._kept = restored_array(state["past"], self._precision, (self._rows, None))
            self._marks = [_Mark(self._end, state["source"])]
            since = math.floor(self._position * self._ratio) + 1 - self._end
            if not max(self._half - self._kept.shape[1], 0) <= since <= 4 * (_PIECE + self._half):
                raise ValueError("its memory is not that of this change of rate")


def _polyphase_table(ratio: Fraction, width: float, half_length: int) -> np.ndarray:
    """Low-pass filters `width` wide, in units of the source's rate, for delays from 0 to 1."""
    stretch = max(float(ratio), 1)
    if ratio == width == 1:
        return np.eye(2)
    half = math.ceil(half_length * stretch)
    phases = ratio.denominator if ratio.denominator * stretch <= _PHASES else _PHASES / stretch
    times = np.arange(1 - half, half + 1) - np.linspace(0, 1, math.ceil(phases) + 1)[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (times / half) ** 2)) / np.i0(_KAISER_BETA)
    return width * np.sinc(width * times) * window


@kernel()
def _interpolate(
    rows: np.ndarray,
    table: np.ndarray,
    first: int,
    remainder: int,
    numerator: int,
    denominator: int,
    gain: float,
    out: np.ndarray,
) -> None:
    whole_step, part_step = divmod(numerator, denominator)
    for m in range(len(out)):
        phase, between = divmod(remainder * (len(table) - 1), denominator)
        for row in range(len(rows)):
            value = np.float64(_dot(table[phase], rows[row, first:]))
            if between:
                value += between / denominator * (_dot(table[phase + 1], rows[row, first:]) - value)
            out[m, row] = gain * value
        first, remainder = first + whole_step, remainder + part_step
        if remainder >= denominator:
            first, remainder = first + 1, remainder - denominator


@kernel(fastmath={"reassoc", "contract"})
def _dot(taps: np.ndarray, samples: np.ndarray) -> float:
    total = taps.dtype.type(0)
    for i in range(len(taps)):
        total += taps[i] * samples[i]
    return total


class _Shift:
    """Moves complex samples up in frequency, by a phase that is 0 at sample 0."""

    def __init__(self, frequency: float, rate: float) -> None:
        self._step = np.uint64(phase_step(frequency, rate))
        phases = self._step * np.arange(_SHIFT_BLOCK, dtype=np.uint64)
        self._turns = np.exp(2j * np.pi / TURN * phases)

    def apply(self, values: np.ndarray, index: int) -> None:
        """In place, on an array with a column for each rail of each channel."""
        if self._step:
            _rotate(values, index, self._step, self._turns)


@kernel()
def _rotate(values: np.ndarray, index: int, step: np.uint64, turns: np.ndarray) -> None:
    for n in range(len(values)):
        within = (index + n) % _SHIFT_BLOCK
        if n == 0 or within == 0:
            angle = step * np.uint64(index + n - within) * (2 * math.pi / 2.0**64)
            at_block = complex(math.cos(angle), math.sin(angle))
        turn = at_block * turns[within]
        for column in range(0, values.shape[1], 2):
            turned = complex(values[n, column], values[n, column + 1]) * turn
            values[n, column], values[n, column + 1] = turned.real, turned.imag
