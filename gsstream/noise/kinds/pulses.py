"""Bursts of Gaussian pulses, as a test instrument makes them."""

import math
import re
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.engine import Engine, Sampling, restored_index
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.pulses_timing import (
    MOST_SAMPLES_IN_A_PERIOD,
    Limits,
    Pattern,
    PulseTimes,
    exact,
)
from gsstream.noise.model_engine import ModelEngine
from gsstream.noise.normals import fill_normal, seeded_state
from gsstream.noise.parameters import SCALE_RANGE, number_within
from gsstream.noise.saturation import largest_rail, rails_of, saturated
from gsstream.quantities import as_count, as_seconds, read_number
from gsstream.validation import unknown_name

TIMINGS = ("periodic", "random", "once")
MAX_COUNT = 65_535
MAX_SECONDS = 1e7

# The pulses' values are drawn for this many samples at a time, over all channels. It spreads the
# cost of seeding a generator thinly, and another size would change every seeded stream.
_BLOCK = 1 << 17


@dataclass(frozen=True, kw_only=True)
class PulsesModel(NoiseModel):
    """Bursts of pulses of white Gaussian noise, over an optional white background.

    A sample is on if its instant lies in a pulse, whose end is not part of it. Several channels
    share the pulses, and have independent values in them. Times are seconds, or text such as
    "100us" or "1/120". A pair of times gives the limits of a uniform law, drawn for each pulse.

    Parameters
    ----------
    width : float or (float, float)
        How long a pulse lasts.
    period : float
        The time from the start of one burst to that of the next, or its mean.
    timing : str
        "periodic"; "random", for a Poisson process; or "once", for a single burst. That comes
        `delay` after the model takes effect, and again after each change of a time or a count.
    jitter : float
        Each periodic burst is moved by up to ± this, uniformly. The shifts do not add up.
    delay : float
        When the first burst is due, counted from sample 0.
    count : int
        The pulses in a burst, from 1 to 65,535.
    spacing : float or (float, float), optional
        The time from the start of one pulse to that of the next, within a burst.
    sigma : float
        The standard deviation per rail of a pulse.
    background_sigma : float
        The standard deviation per rail of white noise that is always on.

    Raises
    ------
    InputError
        If the pulses of a burst would overlap, or a burst is longer than the period.

    Examples
    --------
    >>> from gsstream import NoiseGenerator
    >>> model = PulsesModel(width="1ms", period="1/120")
    >>> np.flatnonzero(NoiseGenerator(model, seed=1, rate=2400).generate(45)).tolist()
    [0, 1, 2, 20, 21, 22, 40, 41, 42]
    """

    kind: ClassVar[str] = "pulses"
    scale_parameters = ("sigma", "background_sigma")
    burst_parameters = ("sigma",)
    makes_channels = shares_bursts = True

    width: Any
    period: Any = 1.0
    timing: str = "periodic"
    jitter: Any = 0.0
    delay: Any = 0.0
    count: int = 1
    spacing: Any = None
    sigma: float = 1.0
    background_sigma: float = 0.0

    def __post_init__(self) -> None:
        self.check_ranges(sigma=SCALE_RANGE, background_sigma=(0, SCALE_RANGE[1]))
        if self.background_sigma:
            self.check_ranges(background_sigma=SCALE_RANGE)
        if self.timing not in TIMINGS:
            raise unknown_name("timing", self.timing, TIMINGS)
        checked = {
            "width": _time_or_limits("width", self.width),
            "period": checked_time("period", self.period),
            "jitter": checked_time("jitter", self.jitter, may_be_zero=True),
            "delay": checked_time("delay", self.delay, may_be_zero=True),
            "count": as_count("count", self.count, 1),
            "spacing": None if self.spacing is None else _time_or_limits("spacing", self.spacing),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_pattern()

    def _check_pattern(self) -> None:
        if self.count > MAX_COUNT:
            raise InputError(f"count must be at most {MAX_COUNT:,}, not {self.count:,}")
        if self.jitter and self.timing != "periodic":
            raise InputError(f"jitter is for periodic timing, not {self.timing!r}; set it to 0")
        if self.count > 1 and self.spacing is None:
            raise InputError("a count above 1 needs spacing, from one pulse's start to the next")
        pattern = self.pattern
        if self.count > 1 and pattern.spacing[0] < pattern.width[1]:
            raise InputError(
                f"spacing counts from one pulse's start to the next, so {pattern.spacing[0]:g} s "
                f"is too little for a width of {pattern.width[1]:g} s"
            )
        needed = pattern.longest_burst + 2 * exact(self.jitter)
        if needed > (MAX_SECONDS if self.timing == "once" else exact(self.period)):
            room = f"{MAX_SECONDS:g} s" if self.timing == "once" else f"period={self.period:g}"
            raise InputError(
                f"by its width, count, spacing and jitter a burst can take {float(needed):g} s, "
                f"which is more than {room}"
            )

    @property
    def pattern(self) -> Pattern:
        """All that decides where the pulses fall."""
        spacing = _limits(self.spacing if self.count > 1 else 0.0)
        return Pattern(
            *(self.timing, self.period, self.jitter, self.delay, self.count),
            *(_limits(self.width), spacing),
        )

    def summary(self) -> str:
        """The parameters that are not at their defaults, with limits as `--set` takes them."""
        values = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        return " ".join(f"{name}={_text(v)}" for name, v, default in values if v != default)

    @property
    def background_power(self) -> float:
        return self.background_sigma**2

    def during_burst(self) -> NoiseModel:
        return GaussianModel(gamma=math.hypot(self.sigma, self.background_sigma) / math.sqrt(2))

    @property
    def needs_rate(self) -> bool:
        return True

    def check_rate(self, rate: float | None) -> None:
        """Refuse a rate at which a pulse, or the gap between two, could fall between samples."""
        super().check_rate(rate)
        assert rate is not None
        pattern = self.pattern
        times = [(exact(pattern.width[0]), "pulses")]
        if (gap := exact(pattern.spacing[0]) - exact(pattern.width[1])) > 0:
            times.append((gap, "gaps between pulses"))
        shortest, what = min(times)
        if shortest * exact(rate) < 1 - 1e-9:
            raise InputError(
                f"{what} of {float(shortest):g} s need a sample rate of at least "
                f"{math.ceil(1 / shortest):,} Hz, not {rate:,.10g} Hz"
            )
        if max(self.period, pattern.longest_burst) * rate > MOST_SAMPLES_IN_A_PERIOD:
            raise InputError(
                f"a period or a burst may last at most {MOST_SAMPLES_IN_A_PERIOD:g} samples"
            )

    def make_engine(self, sampling: Sampling) -> Engine:
        return PulsesEngine(self, sampling)


class PulsesEngine:
    """It draws values only for the samples that are on, and keeps no past but when it began."""

    def __init__(self, model: PulsesModel, sampling: Sampling) -> None:
        self._sampling = sampling
        self._rows = _BLOCK // sampling.channels
        self._width = sampling.channels * sampling.rails  # values in a row
        self._values_seed = sampling.for_part("values").seed
        self._pattern: Pattern | None = None
        self._background: ModelEngine | None = None
        self.set_model(model)

    def set_model(self, model: PulsesModel) -> None:
        self._model = model
        if model.pattern != self._pattern:
            assert self._sampling.rate is not None
            self._pattern = model.pattern
            seed = self._sampling.for_part("times").seed
            self._times = PulseTimes(model.pattern, self._sampling.rate, seed)
            self._begin(None if model.timing == "once" else 0)
        if not model.background_sigma:
            self._background = None
            return
        white = GaussianModel(gamma=model.background_sigma / math.sqrt(2))
        self._background = self._background or ModelEngine(white, self._sampling)
        self._background.set_model(white)

    def _begin(self, origin: int | None) -> None:
        self._origin = origin  # the index of the pattern's time 0; None stands for the next sample
        self._block: int | None = None

    def fill(self, out: np.ndarray, index: int) -> int:
        if self._origin is None:
            self._origin = max(index, 0)  # A filter asks for a past before sample 0.
        overflows = 0
        if self._background:
            overflows = self._background.fill(out, index)
        else:
            out.view(np.uint8).fill(0)
        rails, sigma, largest = rails_of(out), self._model.sigma, largest_rail(out.dtype)
        for block in range(index // self._rows, (index + len(out) - 1) // self._rows + 1):
            runs, values = self._pulses_of(block)
            skipped = (index - block * self._rows) * self._width
            overflows += _add_runs(rails, skipped, runs, values, sigma, largest)
        return int(saturated(out).sum()) if overflows else 0

    def _pulses_of(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """The runs of a block's values that are on, and for those, values of unit variance."""
        if block != self._block:
            assert self._origin is not None
            runs = self._width * self._times.covered(block * self._rows - self._origin, self._rows)
            values = np.empty(np.sum(runs[:, 1] - runs[:, 0]))
            fill_normal(seeded_state(self._values_seed, 0, block), values)
            self._block, self._pulses = block, (runs, values)
        return self._pulses

    def get_state(self) -> dict[str, Any]:
        background = self._background and self._background.get_state()
        return {"origin": self._origin, "background": background}

    def set_state(self, state: dict[str, Any]) -> None:
        self._begin(None if state["origin"] is None else restored_index(state["origin"]))
        if self._background:
            self._background.set_state(state["background"])


@kernel()
def _add_runs(
    out: np.ndarray, skipped: int, runs: np.ndarray, values: np.ndarray, gain: float, largest: float
) -> bool:
    """Add the runs of a block, in which `out` begins at `skipped`. True if a sum is held."""
    reached, used = False, 0
    for run in range(len(runs)):
        start, stop = runs[run, 0] - skipped, runs[run, 1] - skipped
        if start >= len(out):
            break
        if stop > 0:
            sums, added = out[max(start, 0) : stop], values[used + max(-start, 0) :]
            for n in range(len(sums)):
                total = gain * added[n] + sums[n]
                reached |= abs(total) >= largest
                sums[n] = min(max(total, -largest), largest)
        used += stop - start
    return reached


def checked_time(name: str, value: Any, may_be_zero: bool = False) -> float:
    if isinstance(value, str):
        if value.startswith("1/") and (hertz := read_number(value[2:])):
            value = float(1 / Fraction(hertz))
        else:
            value = 0 if re.fullmatch(r"0(\D?s)?", value) else as_seconds(name, value)
    return number_within(name, value, (0 if may_be_zero else 1e-12, MAX_SECONDS))


def _time_or_limits(name: str, value: Any) -> float | Limits:
    if isinstance(value, str) and ":" in value:
        value = value.split(":")
    if not isinstance(value, list | tuple | np.ndarray):
        return checked_time(name, value)
    limits = [checked_time(name, limit) for limit in value]
    if len(limits) != 2 or limits[0] > limits[1]:
        raise InputError(f"{name} must be a time, or the least and the most, not {value!r:.80}")
    return limits[0], limits[1]


def _limits(value: float | Limits) -> Limits:
    return value if isinstance(value, tuple) else (value, value)


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return ":".join(map(_text, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)
