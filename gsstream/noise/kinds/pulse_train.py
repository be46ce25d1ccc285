"""Nearly the same pulse again and again, as a dimmer, a fence, an engine or a supply makes it."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.cost import Cost
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.pulse_shape import (
    DEGREES_RANGE,
    LEAD,
    Points,
    checked_points,
    checked_shape,
    highest_frequency,
    pulse_table,
)
from gsstream.noise.kinds.pulses import checked_time
from gsstream.noise.kinds.pulses_timing import MOST_SAMPLES_IN_A_PERIOD, draw_starts, exact
from gsstream.noise.model_engine import ModelEngine
from gsstream.noise.parameters import GAIN_DB_RANGE, SCALE_RANGE, number_within
from gsstream.noise.saturation import rails_of, store_saturated
from gsstream.validation import unknown_name

TIMINGS, PHASES = ("periodic", "random"), ("fixed", "random-sign", "random")
# These two keep the table of one pulse under 100 MB, and the time to make it to seconds.
MAX_CYCLES = 2048  # of a pulse's highest frequency, within its width
MAX_WIDTH_SAMPLES = 1 << 20
MAX_OVERLAP = 256  # pulses that sound at once, or that come in one sample
# Pulses are drawn in batches of about this many. Another size would change every seeded stream.
_BATCH_PULSES = 4096


@dataclass(frozen=True, kw_only=True)
class PulseTrainModel(NoiseModel):
    """Pulses of one shape, alone or in groups, over an optional white background.

    A pulse falls at any instant, also between samples, and a stream gets the part of it that lies
    in its band. Several channels share the times and levels, and each has its own random phases.
    Times are seconds, or text such as "100us" or "1/120".

    Parameters
    ----------
    shape : list of [Hz, dB] or [Hz, dB, degrees]
        The pulse's spectrum at rising frequencies: linear between them, and empty beyond the ends.
        Only differences of gain count. It is that of a real pulse, unless a frequency is negative.
    width : float
        How long a pulse lasts, of which a quarter lies before its time. It fades in and out over
        an eighth of this at each end.
    amplitude : float
        The peak of the envelope of a pulse at 0 dB: per rail, if the pulse is real.
    spread_db : float
        The standard deviation of a pulse's level, which is normal in dB.
    ceiling_db : float, optional
        A soft ceiling C on the power gain G of that spread, which becomes 1 / (1/G + 1/C).
    phase : str
        "fixed"; "random-sign"; or "random", for any phase. The last two are drawn for each pulse.
    phase_step : float
        The degrees by which a fixed phase advances in each period; 180 alternates the sign.
    period : float
        The time from one group to the next, or its mean.
    timing : str
        "periodic", or "random" for a Poisson process.
    jitter : float
        Each periodic group is moved by up to ± this, uniformly. The shifts do not add up.
    delay : float
        When a group is due, counted from sample 0.
    group : list of [seconds, dB] or [seconds, dB, degrees]
        The time, level and phase of each pulse in a group. Without it, pulses come one by one.
    background_sigma : float
        The standard deviation per rail of white noise that is always on.

    Examples
    --------
    >>> from gsstream import NoiseGenerator
    >>> shape = [[0, -40], [1000, 0], [3000, -40]]
    >>> model = PulseTrainModel(shape=shape, width="8ms", period="1/100", delay="5ms")
    >>> x = NoiseGenerator(model, seed=1, rate=8000).generate(240)
    >>> np.flatnonzero(x > 0.99).tolist()
    [40, 120, 200]
    """

    kind: ClassVar[str] = "pulse-train"
    scale_parameters = ("amplitude", "background_sigma")
    burst_parameters = ("amplitude",)
    makes_channels = shares_bursts = True

    shape: Points
    width: Any
    amplitude: float = 1.0
    spread_db: float = 0.0
    ceiling_db: float | None = None
    phase: str = "fixed"
    phase_step: float = 0.0
    period: Any = 1.0
    timing: str = "periodic"
    jitter: Any = 0.0
    delay: Any = 0.0
    group: Points | None = None
    background_sigma: float = 0.0

    def __post_init__(self) -> None:
        self.check_ranges(amplitude=SCALE_RANGE, spread_db=(0, 60), phase_step=DEGREES_RANGE)
        self.check_ranges(background_sigma=(0, SCALE_RANGE[1]))
        if self.background_sigma:
            self.check_ranges(background_sigma=SCALE_RANGE)
        if self.ceiling_db is not None:
            self.check_ranges(ceiling_db=GAIN_DB_RANGE)
        for name, allowed in (("timing", TIMINGS), ("phase", PHASES)):
            if getattr(self, name) not in allowed:
                raise unknown_name(name, getattr(self, name), allowed)
        checked = {
            "shape": checked_shape(self.shape),
            "width": checked_time("width", self.width),
            "period": checked_time("period", self.period),
            "jitter": checked_time("jitter", self.jitter, may_be_zero=True),
            "delay": checked_time("delay", self.delay, may_be_zero=True),
            "group": None if self.group is None else _checked_group(self.group),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_pattern()

    def _check_pattern(self) -> None:
        if self.timing == "random" and (self.jitter or self.phase_step):
            raise InputError("jitter and phase_step are for periodic timing; set them to 0")
        if max(2 * self.jitter, *(time for time, *_ in self.pulses)) > self.period:
            raise InputError(
                f"the times in group, and twice the jitter, must be at most period={self.period:g}"
            )
        if not 0.5 <= (cycles := self.width * highest_frequency(self.shape)) <= MAX_CYCLES:
            raise InputError(
                f"width must hold from 0.5 to {MAX_CYCLES:,} cycles of the highest frequency in "
                f"shape, not {cycles:.3g}"
            )
        if (overlap := self.width * self._pulse_rate) > MAX_OVERLAP:
            raise InputError(
                f"by width, period and group, {overlap:,.0f} pulses would overlap; "
                f"the most is {MAX_OVERLAP}"
            )

    @property
    def pulses(self) -> Points:
        """The rows of `group`, or one for a lone pulse."""
        return self.group or ((0.0, 0.0, 0.0),)

    @property
    def _pulse_rate(self) -> float:
        return len(self.pulses) / self.period

    @property
    def background_power(self) -> float:
        return self.background_sigma**2

    def during_burst(self) -> NoiseModel:
        """White noise with the power at a pulse's peak."""
        sigma = math.hypot(self.amplitude / math.sqrt(2), self.background_sigma)
        return GaussianModel(gamma=sigma / math.sqrt(2))

    @property
    def needs_rate(self) -> bool:
        return True

    def check_rate(self, rate: float | None) -> None:
        super().check_rate(rate)
        assert rate is not None
        if not 2 <= self.width * rate <= MAX_WIDTH_SAMPLES:
            raise InputError(
                f"a width of {self.width:g} s needs a sample rate from {2 / self.width:,.6g} to "
                f"{MAX_WIDTH_SAMPLES / self.width:,.0f} Hz, not {rate:,.10g} Hz"
            )
        if self.shape[0][0] >= rate / 2 or self.shape[-1][0] <= -rate / 2:
            raise InputError(f"all of shape lies outside the band of a rate of {rate:,.10g} Hz")
        if self.period * rate > MOST_SAMPLES_IN_A_PERIOD:
            raise InputError(f"a period may last at most {MOST_SAMPLES_IN_A_PERIOD:g} samples")

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        # Drawing a pulse costs about as much as 40 samples of white noise.
        return Cost(2 + self._pulse_rate * (self.width + 40 / (sampling.rate or 1)))

    def make_engine(self, sampling: Sampling) -> Engine:
        return PulseTrainEngine(self, sampling)


def _checked_group(group: Any) -> Points:
    return tuple(
        (
            checked_time(f"the time of group[{place}]", time, may_be_zero=True),
            number_within(f"the level of group[{place}]", level_db, GAIN_DB_RANGE),
            degrees,
        )
        for place, (time, level_db, degrees) in enumerate(checked_points("group", group, "s", 1))
    )


class Batch(NamedTuple):
    """Pulses in order, which begin `starts` samples and `fractions` of one after `origin`."""

    origin: int
    starts: np.ndarray
    fractions: np.ndarray
    spread_db: np.ndarray
    gains: np.ndarray  # complex, with a row for each channel


class PulseTrainEngine:
    """It keeps no past: the pulses that still ring at any index are drawn again from the seed."""

    def __init__(self, model: PulseTrainModel, sampling: Sampling) -> None:
        self._sampling, self._seed = sampling, sampling.for_part("pulses").seed
        self._background: ModelEngine | None = None
        self.set_model(model)

    def set_model(self, model: PulseTrainModel) -> None:
        assert self._sampling.rate
        self._model, self._rate = model, self._sampling.rate
        table = pulse_table(model.shape, model.width, self._rate)
        self._taps = table.shape[1]
        # A pulse is the first of these rails times the real part of its gain, plus the second
        # times the imaginary part.
        if self._sampling.rails == 1:
            self._rails = np.stack((table.real, -table.imag), axis=1)
        else:
            table = table.real * (1 + 1j) if model.shape[0][0] >= 0 else table
            self._rails = np.stack((table, 1j * table), axis=1).view(float)
        self._periods = max(_BATCH_PULSES // len(model.pulses), 1)
        self._period, self._delay = (
            exact(time) * exact(self._rate) for time in (model.period, model.delay)
        )
        self._span = self._periods * self._period
        self._reach = math.ceil(2 * self._period) + self._taps
        self._batches: dict[int, Batch] = {}
        if model.background_sigma:
            white = GaussianModel(gamma=model.background_sigma / math.sqrt(2))
            precise = replace(self._sampling, dtype=np.result_type(self._sampling.dtype, float))
            self._background = self._background or ModelEngine(white, precise)
            self._background.set_model(white)
        else:
            self._background = None

    def fill(self, out: np.ndarray, index: int) -> int:
        size = self._sampling.piece
        return sum(self._fill(out[n : n + size], index + n) for n in range(0, len(out), size))

    def _fill(self, out: np.ndarray, index: int) -> int:
        channels, rails = self._sampling.channels, self._sampling.rails
        sums = np.zeros((channels, len(out) * rails))
        for batch in self.batches(index, len(out)):
            offset = batch.origin - index
            near = slice(*batch.starts.searchsorted([-offset - self._taps, len(out) - offset]))
            starts, fractions = (batch.starts[near] + offset) * rails, batch.fractions[near]
            for row, gains in zip(sums, batch.gains, strict=True):
                _add_pulses(row, self._rails, starts, fractions, gains[near])
        values = np.ascontiguousarray(sums.reshape(channels, -1, rails).transpose(1, 0, 2))
        if self._background:
            white = self._background.sampling.empty(len(out))
            self._background.fill(white, index)
            values += rails_of(white).reshape(values.shape)
        return store_saturated(values, out)

    def batches(self, index: int, count: int) -> list[Batch]:
        """Those that may have a pulse among `count` samples from `index`."""
        first, last = (
            (edge - self._delay) // self._span
            for edge in (index - self._reach, index + count + self._reach)
        )
        self._batches = {n: self._batches.get(n) or self._draw(n) for n in range(first, last + 1)}
        return list(self._batches.values())

    def _draw(self, number: int) -> Batch:
        model, rate = self._model, self._rate
        key = (abs(number), int(number < 0))
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))
        origin, periods, whole, shifts = draw_starts(
            *(rng, model.timing, self._delay + number * self._span),
            *(self._period, self._periods, model.jitter * rate),
        )
        times, level_db, degrees = np.transpose(model.pulses)
        later = shifts[:, None] + (times - LEAD * model.width) * rate
        starts = (whole[:, None] + np.floor(later).astype(np.int64)).ravel()
        spread_db = model.spread_db * rng.standard_normal(later.shape)
        inverse_ceiling = 0 if model.ceiling_db is None else 10 ** (-model.ceiling_db / 10)
        sizes = model.amplitude * 10 ** (level_db / 20)
        sizes = sizes / np.sqrt(np.exp(spread_db * (-math.log(10) / 10)) + inverse_ceiling)
        if model.phase == "random":
            turns = rng.random((self._sampling.channels, *later.shape))
        else:
            step = exact(model.phase_step) / 360 % 1
            reached = float(step * number * self._periods % 1) + periods * float(step)
            turns = np.tile(reached[:, None] + degrees / 360, (self._sampling.channels, 1, 1))
            if model.phase == "random-sign":
                turns += rng.integers(2, size=later.shape) / 2
        order = np.argsort(starts, kind="stable")
        gains = (sizes * np.exp(2j * np.pi * turns)).reshape(len(turns), -1).take(order, axis=1)
        fractions = (later % 1).ravel()[order]
        return Batch(origin, starts[order], fractions, spread_db.ravel()[order], gains)

    def get_state(self) -> dict[str, Any]:
        return {"background": self._background and self._background.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        if self._background:
            self._background.set_state(state["background"])


@kernel()
def _add_pulses(
    out: np.ndarray, table: np.ndarray, starts: np.ndarray, fractions: np.ndarray, gains: np.ndarray
) -> None:
    for n in range(len(starts)):
        start, delay = starts[n], min(int(fractions[n] * len(table)), len(table) - 1)
        skipped = max(-start, 0)
        first, second = table[delay, 0, skipped:], table[delay, 1, skipped:]
        sums, real, imag = out[start + skipped :], gains[n].real, gains[n].imag
        for i in range(min(len(sums), len(first))):
            sums[i] += real * first[i] + imag * second[i]
