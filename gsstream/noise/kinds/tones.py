"""Steady tones, such as the harmonics of the mains or the carriers of distant transmitters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.cost import Cost
from gsstream.noise.engine import Engine, Sampling, restored_array, restored_index
from gsstream.noise.gs.vector.simd import LANES, Memory, Variable, Vector, fma, lanewise, repeat
from gsstream.noise.normals import seeded_bits
from gsstream.noise.parameters import (
    FREQUENCY_RANGE,
    SCALE_RANGE,
    is_list,
    listed,
    number_within,
    numbers_within,
)
from gsstream.noise.phase import TURN, phase_step
from gsstream.noise.saturation import largest_rail, rails_of, store_saturated
from gsstream.streams import MAX_CHANNELS

MAX_TONES = 256
# Samples over which a change fades in. A step in a strong hum would be a click in every band.
FADE = 256
# Values in a row: its weights cost little beside its sums, and the table stays in the cache.
_ROW = 512
_ROWS_AT_ONCE = 4
# Rows between two phases that are computed afresh; those in between come from a table.
_ROWS_IN_A_BLOCK = 32


@dataclass(frozen=True, kw_only=True)
class TonesModel(NoiseModel):
    """A sum of tones: A cos(2πft + φ) if real, and A exp(i(2πft + φ)) if complex.

    Tones count as background, each with the power A²/2 per rail.

    Parameters
    ----------
    tones : list of [Hz, amplitude] or [Hz, amplitude, phase in degrees]
        At most 256. A stated phase holds at sample 0; any other is drawn from the seed. All
        channels get the same tone, unless its amplitude or phase is a list with a value for each.

    Examples
    --------
    >>> from gsstream import NoiseGenerator
    >>> hum = TonesModel(tones=[[50, 2, 0]])
    >>> NoiseGenerator(hum, rate=300).generate(4).round(3).tolist()
    [2.0, 1.0, -1.0, -2.0]
    """

    kind: ClassVar[str] = "tones"
    scale_parameters = ("tones",)
    makes_channels = True

    tones: Sequence[Sequence[Any]]

    def __post_init__(self) -> None:
        rows = enumerate(listed("tones", self.tones, MAX_TONES, fewest=0))
        object.__setattr__(self, "tones", tuple(_checked_tone(f"tones[{n}]", r) for n, r in rows))
        if len(self._list_lengths()) > 1:
            raise InputError("the lists in tones must all have one value for each channel")

    def _list_lengths(self) -> set[int]:
        return {len(value) for tone in self.tones for value in tone if isinstance(value, tuple)}

    @property
    def channels(self) -> int | None:
        return min(self._list_lengths(), default=None)

    @property
    def needs_rate(self) -> bool:
        return True

    def check_rate(self, rate: float | None) -> None:
        super().check_rate(rate)
        highest = max((tone[0] for tone in self.tones), key=abs, default=0)
        if rate and abs(highest) > rate / 2:
            raise InputError(f"a tone at {highest:g} Hz is beyond half the rate of {rate:g} Hz")

    def scaled(self, factor: float) -> Self:
        tones = [(f, np.multiply(size, factor).tolist(), *rest) for f, size, *rest in self.tones]
        return replace(self, tones=tones)

    def silenced(self) -> Self:
        return replace(self, tones=())

    def column(self, position: int, channels: int) -> np.ndarray:
        """The amplitudes (1) or phases (2) by channel and tone, with 0 where none is stated."""
        values = [tone[position] if len(tone) > position else 0.0 for tone in self.tones]
        rows = [v[:channels] if isinstance(v, tuple) else [v] * channels for v in values]
        return np.array(rows, float).reshape(-1, channels).T

    @property
    def background_power(self) -> float:
        return float((self.column(1, self.channels or 1) ** 2).sum(axis=1).mean() / 2)

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        frequencies = np.array([f if sampling.rails == 2 else abs(f) for f, *_ in self.tones])
        powers = self.column(1, sampling.channels) ** 2 / 2
        inside = (edges[0] <= frequencies) & (frequencies <= edges[-1])
        cells = np.searchsorted(edges[:-1], frequencies[inside], side="right") - 1
        return np.array([np.bincount(cells, row[inside], len(edges) - 1) for row in powers])

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        return Cost(1 + len(self.tones) / 16)

    def make_engine(self, sampling: Sampling) -> Engine:
        return TonesEngine(self, sampling)


def _checked_tone(name: str, row: Any) -> tuple[Any, ...]:
    if not is_list(row) or len(row) not in (2, 3):
        raise InputError(
            f"{name} must be [Hz, amplitude] or [Hz, amplitude, degrees], not {row!r:.80}"
        )
    tone: list[Any] = [number_within(f"the frequency of {name}", row[0], FREQUENCY_RANGE)]
    columns = ("amplitude", (0, SCALE_RANGE[1])), ("phase", (-1e6, 1e6))
    for value, (what, limits) in zip(row[1:], columns, strict=False):
        label = f"the {what} of {name}"
        tone.append(
            numbers_within(label, value, limits, MAX_CHANNELS)
            if is_list(value)
            else number_within(label, value, limits)
        )
    return tuple(tone)


class TonesEngine:
    """Each row of samples is a weighted sum of a table's rows: a cosine and a sine for each tone.

    Rows are counted from sample 0 and their weights come from exact phases, so no error builds up.
    """

    def __init__(self, model: TonesModel, sampling: Sampling) -> None:
        self._sampling, self._position = sampling, 0
        self._fading = np.zeros((0, sampling.channels * sampling.rails))
        self._adopt(model)

    def _adopt(self, model: TonesModel) -> None:
        sampling, self._model = self._sampling, model
        assert sampling.rate
        self._steps = np.array([phase_step(f, sampling.rate) for f, *_ in model.tones], np.uint64)
        # What is added to the stated phase at sample 0
        self._offsets = seeded_bits(sampling.seed, 0, 0).random_raw(len(model.tones))
        self._offsets[[len(tone) == 3 for tone in model.tones]] = 0
        channels = sampling.channels if model.channels else 1
        amplitudes = model.column(1, channels)
        self._scale = float(amplitudes.max(initial=0)) or 1.0
        self._phasors = np.ascontiguousarray(
            amplitudes / self._scale * np.exp(1j * np.radians(model.column(2, channels)))
        )
        length = _ROW // sampling.rails
        self._row_turns = self._turns(np.arange(_ROWS_IN_A_BLOCK) * length)
        waves = self._turns(np.arange(length)).T
        pairs = np.stack([waves, 1j * waves], axis=1).reshape(-1, length)
        table = np.ascontiguousarray(pairs).view(float) if sampling.rails == 2 else pairs.real
        columns = table.reshape(-1, _ROW // LANES, LANES).swapaxes(0, 1)
        self._table = columns.astype(np.finfo(sampling.dtype).dtype).ravel()

    def _turns(self, samples: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi / TURN * np.outer(samples.astype(np.uint64), self._steps))

    def _values(self, index: int, count: int, dtype: DTypeLike = float) -> np.ndarray:
        """Samples, with a column for each rail of each channel."""
        rails, length = self._sampling.rails, _ROW // self._sampling.rails
        first, skipped = divmod(index, length)
        rows = np.empty((len(self._phasors), -(-(skipped + count) // length), _ROW), dtype)
        tones = self._steps * np.uint64(length), self._offsets, self._row_turns, self._table
        for channel, phasors in zip(rows, self._phasors, strict=True):
            _synthesise(channel, first, self._scale, phasors, *tones)
        values = rows.reshape(len(rows), -1, rails)[:, skipped : skipped + count].swapaxes(0, 1)
        if len(rows) < self._sampling.channels:
            values = np.repeat(values, self._sampling.channels, axis=1)
        return np.ascontiguousarray(values).reshape(count, -1)

    def fill(self, out: np.ndarray, index: int) -> int:
        overflows, size, precision = 0, self._sampling.piece, self._table.dtype
        is_in_range = 2 * self._scale * len(self._steps) < largest_rail(out.dtype)
        for start in range(0, len(out), size):
            piece = out[start : start + size]
            if is_in_range and not len(self._fading):
                rails_of(piece)[:] = self._values(index + start, len(piece), precision).ravel()
                continue
            values = self._values(index + start, len(piece))
            if len(self._fading):
                values[: len(self._fading)] += self._fading[: len(piece)]
                self._fading = self._fading[len(piece) :]
            overflows += store_saturated(values, piece)
        self._position = index + len(out)
        return overflows

    def set_model(self, model: TonesModel) -> None:
        if model == self._model:
            return
        old, steps, offsets = self._model, self._steps, self._offsets
        before = self._values(self._position, FADE)
        before[: len(self._fading)] += self._fading
        self._adopt(model)
        if not self._position:  # Nothing has been heard yet.
            return
        for then, now in _same_tones(old, model):
            gained = (int(steps[then]) - int(self._steps[now])) * self._position
            self._offsets[now] = (int(offsets[then]) + gained) % TURN
        fade = np.cos(np.pi / 2 * np.arange(1, FADE + 1) / (FADE + 1))[:, None] ** 2
        self._fading = fade * (before - self._values(self._position, FADE))

    def get_state(self) -> dict[str, Any]:
        offsets, fading = self._offsets.copy(), self._fading.copy()
        return {"position": self._position, "offsets": offsets, "fading": fading}

    def set_state(self, state: dict[str, Any]) -> None:
        self._position = restored_index(state["position"])
        self._offsets = restored_array(state["offsets"], np.uint64, self._steps.shape)
        fading = restored_array(state["fading"], np.float64, (None, self._fading.shape[1]))
        self._fading = fading[:FADE]


def _same_tones(old: TonesModel, new: TonesModel) -> list[tuple[int, int]]:
    """The positions of the tones that go on: each is the other's nearest in frequency."""
    if not old.tones or not new.tones:
        return []
    gaps = np.abs(np.subtract.outer(*([tone[0] for tone in m.tones] for m in (old, new))))
    pairs = [(int(then), now) for now, then in enumerate(gaps.argmin(axis=0))]
    return [
        (then, now)
        for then, now in pairs
        # A phase that is newly stated, or no longer, starts afresh.
        if gaps[then].argmin() == now and len(old.tones[then]) == len(new.tones[now])
    ]


@kernel()
def _synthesise(
    out: np.ndarray,
    first_row: int,
    scale: float,
    phasors: np.ndarray,
    row_steps: np.ndarray,
    offsets: np.ndarray,
    row_turns: np.ndarray,
    table: np.ndarray,
) -> None:
    at_block = np.empty(len(phasors), np.complex128)
    weights = np.zeros(2 * len(phasors) * _ROWS_AT_ONCE, table.dtype)
    sums, flat = np.empty(_ROWS_AT_ONCE * _ROW, table.dtype), out.reshape(-1)
    for row in range(len(out)):
        within, slot = (first_row + row) % _ROWS_IN_A_BLOCK, row % _ROWS_AT_ONCE
        if row == 0 or within == 0:
            for tone in range(len(phasors)):
                phase = offsets[tone] + row_steps[tone] * np.uint64(first_row + row - within)
                angle = phase * (2 * math.pi / 2.0**64)
                at_block[tone] = phasors[tone] * complex(math.cos(angle), math.sin(angle))
        for tone in range(len(phasors)):
            weight = at_block[tone] * row_turns[within, tone]
            weights[2 * tone * _ROWS_AT_ONCE + slot] = weight.real
            weights[(2 * tone + 1) * _ROWS_AT_ONCE + slot] = weight.imag
        if slot == _ROWS_AT_ONCE - 1 or row == len(out) - 1:
            for column in range(_ROW // LANES):
                _weigh(sums, weights, table, column, 2 * len(phasors))
            done = flat[(row - slot) * _ROW : (row + 1) * _ROW]
            for i in range(len(done)):
                done[i] = scale * sums[i]


@lanewise
def _weigh(sums: Memory, weights: Memory, table: Memory, column: Vector, waves: Vector) -> None:
    """One column of a matrix product, with the sums of all its rows in registers."""
    totals = [Variable(column.like(0).astype(table.dtype)) for _ in range(_ROWS_AT_ONCE)]
    with repeat(waves) as wave:
        values = table[column * waves + wave]
        for row, total in enumerate(totals):
            total.now = fma(values, weights.item(wave * _ROWS_AT_ONCE + row), total.now)
    for row, total in enumerate(totals):
        sums[column + row * (_ROW // LANES)] = total.now
