"""Noise of any kind under a gain that wanders slowly, follows a cycle, or both."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel, check_nesting
from gsstream.noise.composite.levels import apply_levels, apply_levels_to_items
from gsstream.noise.composite.slow_gain import GaussianProcesses, shift_for
from gsstream.noise.cost import Cost
from gsstream.noise.engine import Engine, Sampling, restored_index
from gsstream.noise.model_engine import ModelEngine
from gsstream.noise.parameters import GAIN_DB_RANGE, numbers_within
from gsstream.noise.phase import TURN, phase_step
from gsstream.noise.saturation import largest_rail, rails_of, saturated
from gsstream.noise.tables import values_of

MAX_PROCESSES = 16
MAX_PROFILE = 1024
# The most that the profile may move within one step of the grid on which the gain is computed.
_PROFILE_STEP_DB = 0.1
_LOG_PER_DB = math.log(10) / 10


@dataclass(frozen=True, kw_only=True)
class ModulatedModel(NoiseModel):
    """Noise whose gain in dB is Σ deviation_db[j] · uⱼ(t) + profile(phase of the cycle).

    The uⱼ are independent first-order Gaussian processes of unit variance. They gather bursts into
    trains, and the profile makes them follow the mains. The background is that at the median gain.

    Parameters
    ----------
    source : NoiseModel
        The noise that is multiplied.
    deviation_db : list of float
        The standard deviation of each random term, in dB.
    time_constant : list of float
        For each term, the seconds in which its correlation falls to 1/e.
    cycle : float, optional
        How often the profile repeats, in Hz. Its phase is 0 at sample 0.
    profile_db : list of float
        Gains evenly spaced over one cycle, with straight lines between them.
    ceiling_db : float, optional
        A soft ceiling C on the whole power gain G, which becomes 1 / (1/G + 1/C).

    Examples
    --------
    >>> from gsstream import load_model
    >>> hiss = load_model("gaussian").replace(gamma=1)
    >>> buzz = ModulatedModel(source=hiss, cycle=100, profile_db=[0, 20])
    >>> round(buzz.background_power, 3)
    20.0
    """

    kind: ClassVar[str] = "modulated"
    scale_parameters = ("source",)
    makes_channels = True

    source: NoiseModel
    deviation_db: Sequence[float] = ()
    time_constant: Sequence[float] = ()
    cycle: float | None = None
    profile_db: Sequence[float] = ()
    ceiling_db: float | None = None

    def __post_init__(self) -> None:
        for name, limits, most in (
            ("deviation_db", (0, 60), MAX_PROCESSES),
            ("time_constant", (1e-12, 1e9), MAX_PROCESSES),
            ("profile_db", GAIN_DB_RANGE, MAX_PROFILE),
        ):
            values = numbers_within(name, getattr(self, name), limits, most, fewest=0)
            object.__setattr__(self, name, values)
        if self.cycle is not None:
            self.check_ranges(cycle=(1e-9, 1e12))
        if self.ceiling_db is not None:
            self.check_ranges(ceiling_db=GAIN_DB_RANGE)
        if len(self.deviation_db) != len(self.time_constant):
            raise InputError(
                f"deviation_db and time_constant must be of one length, "
                f"not {len(self.deviation_db)} and {len(self.time_constant)}"
            )
        if self.profile_db and self.cycle is None:
            raise InputError("profile_db needs cycle, the frequency at which it repeats")
        check_nesting(self)

    @property
    def needs_rate(self) -> bool:
        return bool(self.time_constant or self.profile_db) or self.source.needs_rate

    def check_rate(self, rate: float | None) -> None:
        super().check_rate(rate)
        if rate and self.cycle and self.cycle > rate / 2:
            raise InputError(f"a cycle of {self.cycle:g} Hz is too fast for a rate of {rate:g} Hz")

    @cached_property
    def median_gain(self) -> float:
        """The power gain that is exceeded half of the time."""
        median_db = _median_db(self.profile_db, math.hypot(*self.deviation_db))
        return 1 / (10 ** (-median_db / 10) + _inverse_ceiling(self))

    @property
    def background_power(self) -> float:
        return self.median_gain * self.source.background_power

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        return self.median_gain * self.source.background_in_cells(edges, sampling)

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        return held[0].plus(1 + len(self.time_constant) / 2)

    def make_engine(self, sampling: Sampling) -> Engine:
        return ModulatedEngine(self, sampling)


def _gain_of(model: ModulatedModel) -> dict[str, Any]:
    return values_of(model) | {"source": None}


def _inverse_ceiling(model: ModulatedModel) -> float:
    return 0.0 if model.ceiling_db is None else 10 ** (-model.ceiling_db / 10)


def _median_db(profile: Sequence[float], deviation: float) -> float:
    if len(set(profile)) < 2:
        return profile[0] if profile else 0.0
    from scipy.special import ndtr

    places = (np.arange(64 * len(profile)) + 0.5) / 64
    levels = np.interp(places, range(len(profile)), profile, period=len(profile))
    if not deviation:
        return float(np.median(levels))
    low, high = levels.min(), levels.max()
    for _ in range(30):
        middle = (low + high) / 2
        below = ndtr((middle - levels) / deviation).mean() < 0.5
        low, high = (middle, high) if below else (low, middle)
    return float(middle)


class ModulatedEngine:
    """The gain is constant over cells of 2^shift samples, which are counted from sample 0."""

    def __init__(self, model: ModulatedModel, sampling: Sampling) -> None:
        self._sampling, self._source = sampling, ModelEngine(model.source, sampling)
        self._share = sampling.shared_gain if sampling.channels > 1 else 1.0
        # The first is common to all channels, and each of the others belongs to one.
        self._processes = [
            GaussianProcesses(sampling.for_part(f"gain {n}").seed)
            for n in range(1 if self._share == 1 else 1 + sampling.channels)
        ]
        self._position = self._step = self._phase_at_zero = 0
        self._room = np.empty(0)  # for levels; fresh memory would cost a page fault every 512
        self._adopt(model)

    def set_model(self, model: ModulatedModel) -> None:
        self._source.set_model(model.source)
        if _gain_of(model) != self._gain:
            self._adopt(model)

    def _adopt(self, model: ModulatedModel) -> None:
        rate, self._gain = self._sampling.rate or 1.0, _gain_of(model)
        for processes in self._processes:
            processes.set_time_constants([seconds * rate for seconds in model.time_constant])
        self._deviations = np.array(model.deviation_db) * _LOG_PER_DB
        self._inverse_ceiling = _inverse_ceiling(model)
        profile = np.array([*model.profile_db, *model.profile_db[:1]] or [0.0, 0.0])
        self._profile = profile * _LOG_PER_DB
        slope = np.abs(np.diff(profile)).max() * len(model.profile_db) * (model.cycle or 0) / rate
        smooth = shift_for(_PROFILE_STEP_DB / slope if slope else math.inf)
        self._shift = int(min([smooth, *self._processes[0].shifts]))
        step = phase_step(model.cycle, rate) if model.cycle else 0
        # A cycle that changes its frequency goes on from the phase that it has reached.
        carried = self._phase_at_zero + (self._step - step) * self._position
        self._phase_at_zero, self._step = carried % TURN if self._step and step else 0, step

    def fill(self, out: np.ndarray, index: int) -> int:
        overflows, size = 0, self._sampling.long_piece
        for start in range(0, len(out), size):
            piece, at = out[start : start + size], index + start
            held = [saturated(piece)] if self._source.fill(piece, at) else []
            levels = self._levels(at, len(piece))
            values = rails_of(piece)
            largest = values.dtype.type(largest_rail(piece.dtype))
            floor = values.dtype.type(self._inverse_ceiling)
            offset = at % (1 << self._shift)
            if apply_levels(values, len(piece), levels, floor, offset, self._shift, largest):
                held.append(saturated(piece))
            overflows += int(np.any(held, axis=0).sum()) if held else 0
        self._position = index + len(out)
        return overflows

    def apply_to_items(self, items: np.ndarray, starts: np.ndarray) -> None:
        """Multiply each item by a gain of its own, as if a stream had begun at its start."""
        shift, (common, *own) = self._shift, self._processes
        cells = ((items.shape[1] - 1) >> shift) + 1
        levels = np.empty((len(items), cells))
        phases = np.uint64(self._step) * (starts + (1 << shift) // 2).astype(np.uint64)
        _follow_profiles(levels, self._profile, phases, np.uint64((self._step << shift) % TURN))
        common.add_to_items(levels, self._deviations * math.sqrt(self._share), shift)
        columns = [levels.copy() for _ in own] or [levels]
        for column, processes in zip(columns, own, strict=False):
            processes.add_to_items(column, self._deviations * math.sqrt(1 - self._share), shift)
        values = rails_of(items).reshape(len(items), -1)
        floor, largest = map(values.dtype.type, (self._inverse_ceiling, largest_rail(items.dtype)))
        apply_levels_to_items(
            values, items.shape[1], np.stack(columns, axis=-1), floor, shift, largest
        )

    def _levels(self, index: int, count: int) -> np.ndarray:
        """log G before the ceiling: a row for each cell; one column, or one for each channel."""
        shift, (common, *own) = self._shift, self._processes
        first = index >> shift
        cells = ((index + count - 1) >> shift) - first + 1
        if len(self._room) < cells:
            self._room = np.empty(cells)
        levels = self._room[:cells]
        middle = self._phase_at_zero + self._step * (((2 * first + 1) << shift) - 1) // 2
        stride = (self._step << shift) % TURN
        _follow_profile(levels, self._profile, np.uint64(middle % TURN), np.uint64(stride))
        common.add(levels, self._deviations * math.sqrt(self._share), index, shift)
        if own:
            rows: Any = np.tile(levels, (len(own), 1))
            for row, processes in zip(rows, own, strict=True):
                processes.add(row, self._deviations * math.sqrt(1 - self._share), index, shift)
            levels = rows.T.ravel()
        return levels.reshape(-1, len(own) or 1)

    def get_state(self) -> dict[str, Any]:
        return {
            "source": self._source.get_state(),
            "processes": [processes.get_state() for processes in self._processes],
            "position": self._position,
            "phase": self._phase_at_zero,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._source.set_state(state["source"])
        for processes, stored in zip(self._processes, state["processes"], strict=True):
            processes.set_state(stored)
        self._position = restored_index(state["position"])
        self._phase_at_zero = restored_index(state["phase"]) % TURN


@kernel()
def _follow_profile(
    levels: np.ndarray, profile: np.ndarray, phase: np.uint64, step: np.uint64
) -> None:
    if len(profile) == 2:
        levels[:] = profile[0]
        return
    for i in range(len(levels)):
        # The top 32 bits of the phase, times the number of points, in fixed point
        place = (phase >> np.uint64(32)) * np.uint64(len(profile) - 1)
        point, fraction = place >> np.uint64(32), np.int64(place & np.uint64(0xFFFFFFFF)) * 2.0**-32
        levels[i] = profile[point] + fraction * (profile[point + np.uint64(1)] - profile[point])
        phase += step


@kernel()
def _follow_profiles(
    levels: np.ndarray, profile: np.ndarray, phases: np.ndarray, step: np.uint64
) -> None:
    for item in range(len(levels)):
        _follow_profile(levels[item], profile, phases[item], step)
