"""The parts of a twin while it is being fitted: their free parameters, first guesses and models.

Times are in samples and frequencies in cycles a sample, until a part becomes a model.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gsstream.estimation.twin.spectra import Spectrum
from gsstream.estimation.twin.statistics import TwinStatistics
from gsstream.measure.tones import Tones
from gsstream.noise.base import NoiseModel, Parts
from gsstream.noise.composite.array import ArrayModel
from gsstream.noise.composite.filter_design import minimum_phase_taps
from gsstream.noise.composite.filtered import FilteredModel
from gsstream.noise.composite.modulated import ModulatedModel
from gsstream.noise.composite.sum import SumModel
from gsstream.noise.gs.model import GSModel
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.tones import TonesModel


class Rule(NamedTuple):
    """How one parameter may move.

    `step` is the furthest that the linear model of the levels is trusted. `pull` is the weight of
    its squared distance from the first guess, against the mean squared error in dB; for a curve,
    that of each change of slope. It only settles what the data leave open.
    """

    step: float
    pull: float
    lowest: float = -np.inf
    highest: float = np.inf
    is_curve: bool = False


RULES = {
    "response_db": Rule(step=8, pull=1e-4, is_curve=True),
    "profile_db": Rule(step=4, pull=1e-4, lowest=-40, highest=60, is_curve=True),
    "log_deviation": Rule(step=0.5, pull=2e-4, lowest=math.log(0.1), highest=math.log(40)),
    "ceiling_db": Rule(step=6, pull=2e-5, lowest=0, highest=120),
    # A low α sends a long run far beyond what was recorded, so the data must insist on one. Over
    # 30, the law is Gaussian.
    "log_alpha": Rule(step=0.6, pull=0.03, lowest=0, highest=math.log(30)),
}

# Processes a factor of 4 apart add up to a gain that varies on every time scale between.
_TIME_CONSTANTS = 8 * 4 ** np.arange(7)
_KNEE_DB = 6.0  # above Gaussian noise: where the amplitudes leave the background
# The deviation of a gain that acts as a gate, which keeps its ceiling within bounds, and its time
# constant in samples, at which it stays open for about as long as a cluster of impulses lasts.
_GATE_DB, _GATE_TIME = 33.0, 24
_ABRUPT = 0.5  # samples; such a gain makes lone impulses with silence between them
_INDEPENDENT_GAINS = 40  # A time constant must fit so often into the recording to be measured.
_BACKGROUND_TIME_CONSTANTS = 2  # the slowest; quicker changes of level belong to the bursts
_BURSTS_START_DB = -12  # under the spectrum of the loudest frames, which hold their peaks
_BURSTS_TILT_DB = 12  # Parts start out strong in different bands, or they would stay alike.
_TOLERANCE_DB = 0.3  # of a response in the model file


@dataclass(frozen=True)
class Part:
    """A source under a slow gain and a filter: GS with `log_alpha`, else Gaussian or tones."""

    name: str
    points: np.ndarray
    time_constants: np.ndarray
    values: dict[str, np.ndarray]
    guess: dict[str, np.ndarray]
    tones: Tones | None = None
    is_fixed: bool = False  # It was measured, and the fit leaves it as it is.

    @classmethod
    def start(
        cls, name: str, spectrum: Spectrum, time_constants: np.ndarray, **values: object
    ) -> Self:
        guess = {key: np.atleast_1d(np.array(value, float)) for key, value in values.items()}
        guess["log_deviation"] = np.resize(guess["log_deviation"], len(time_constants))
        guess["response_db"] = spectrum.level_db
        guess = {key: guess.get(key, np.empty(0)) for key in RULES}
        return cls(name, spectrum.frequencies, time_constants, guess, guess)

    @property
    def is_bursts(self) -> bool:
        return len(self.values["log_alpha"]) > 0

    @property
    def response(self) -> Spectrum:
        return Spectrum(self.points, self.values["response_db"])

    @property
    def deviation_db(self) -> np.ndarray:
        return np.exp(self.values["log_deviation"])

    def keeping(self, **masks: np.ndarray) -> Self:
        """The part with only some of the entries of these parameters."""
        values, guess = (
            {key: array[masks.get(key, slice(None))] for key, array in table.items()}
            for table in (self.values, self.guess)
        )
        time_constants = self.time_constants[masks.get("log_deviation", slice(None))]
        return replace(self, values=values, guess=guess, time_constants=time_constants)

    def guessing(self, response: Spectrum) -> Self:
        """The part with another response to start from."""
        values, guess = (t | {"response_db": response.level_db} for t in (self.values, self.guess))
        return replace(self, points=response.frequencies, values=values, guess=guess)

    def source(self, rate: float, scale: float = 1.0) -> NoiseModel:
        """White noise of this scale a rail, or the tones times it."""
        if self.tones:
            return _tones_model(self.tones.frequencies * rate, self.tones.amplitudes * scale)
        gamma = rounded(scale / math.sqrt(2))
        if not self.is_bursts:
            return GaussianModel(gamma=gamma)
        alpha = rounded(np.exp(self.values["log_alpha"][0]))
        return GSModel(alpha=alpha, gamma_g=gamma, gamma_s=gamma, rho=0, correlation=[1])

    def modulated(self, source: NoiseModel, rate: float, cycle: float | None) -> NoiseModel:
        """`source` under this part's gain. `cycle` is in cycles a sample."""
        gain: dict[str, Any] = {}
        if len(self.time_constants):
            gain["deviation_db"] = np.round(self.deviation_db, 2).tolist()
            gain["time_constant"] = rounded(self.time_constants / rate)
        if cycle and len(self.values["profile_db"]):
            gain["cycle"] = rounded(cycle * rate, 12)
            gain["profile_db"] = np.round(self.values["profile_db"], 1).tolist()
        if gain and len(self.values["ceiling_db"]):
            gain["ceiling_db"] = round(float(self.values["ceiling_db"][0]), 1)
        return ModulatedModel(source=source, **gain) if gain else source

    def model(
        self,
        rate: float,
        cycle: float | None,
        ceiling: float | None = None,
        others: Sequence["Part"] = (),
        **array: Any,
    ) -> NoiseModel:
        """With figures rounded for a reader, and the level in the source's scale.

        Bursts reach about `ceiling` at most. `others` are the same part in further channels, and
        `array` says how the channels go together.
        """
        channels = [self, *others]
        if self.tones and others:
            amplitudes = [
                p.tones[1] * 10 ** (p.response.level_db / 20) for p in channels if p.tones
            ]
            tones = _tones_model(self.tones.frequencies * rate, np.transpose(amplitudes))
            return self.modulated(tones, rate, cycle)
        peak_db = max(part.response.level_db.max() for part in channels)
        source = self.modulated(self.source(rate, 10 ** (peak_db / 20)), rate, cycle)
        responses, limit = [], None
        for part in channels:
            points, level_db = part.response.simplified(_TOLERANCE_DB)
            columns = rounded(points * rate, 5), np.round(level_db - peak_db, 1) + 0
            responses.append(np.transpose(columns).tolist())
        if ceiling and self.is_bursts:
            taps = (minimum_phase_taps(r, rate, self.points[0] < 0) for r in responses)
            limit = rounded(ceiling / max(np.linalg.norm(each) for each in taps))
        if others:
            return ArrayModel(source=source, responses=responses, limit=limit, **array)
        if not limit and np.ptp(self.response.level_db) < _TOLERANCE_DB:
            return source
        return FilteredModel(source=source, response=responses[0], limit=limit)


def first_guess(
    statistics: TwinStatistics, burst_parts: int, alpha: float = 3.5, abrupt: bool = False
) -> list[Part]:
    """A background, so many parts of bursts, and whatever tones and hum were found."""
    times = _TIME_CONSTANTS[statistics.samples >= _INDEPENDENT_GAINS * _TIME_CONSTANTS]
    slow: dict[str, Any] = {
        "time_constants": times[-_BACKGROUND_TIME_CONSTANTS:],
        "log_deviation": math.log(0.5),
    }
    profile = np.zeros(statistics.by_phase.points if statistics.by_phase else 0)
    parts = [
        Part.start("background", statistics.background, ceiling_db=15, profile_db=profile, **slow)
    ]
    points, level_db = statistics.bursts
    for number in range(burst_parts):
        favoured = 0.5 * (number / max(burst_parts - 1, 1)) ** 2
        tilt = _BURSTS_TILT_DB * (burst_parts > 1) * np.abs(np.abs(points) - favoured) / 0.5
        parts.append(
            Part.start(
                "bursts" + (str(number + 1) if number else ""),
                Spectrum(points, level_db + _BURSTS_START_DB - tilt),
                np.append(_ABRUPT, times) if abrupt else times,
                log_deviation=np.log([12] * abrupt + [3] * len(times)),
                ceiling_db=30,
                log_alpha=math.log(alpha),
                profile_db=profile,
            )
        )
    for name, tones in (("tones", statistics.tones), ("hum", statistics.hum)):
        if tones and len(tones.frequencies):
            part = Part.start(name, Spectrum(np.zeros(1), np.zeros(1)), ceiling_db=15, **slow)
            parts.append(replace(part, tones=tones))
    return parts


def sparse_guess(statistics: TwinStatistics) -> list[Part] | None:
    """A start for rare bursts of one size on a clean background; None if no knee shows such.

    Their gain is a gate: it swings very far, and is cut off at a ceiling that it seldom reaches.
    """
    from scipy import special

    levels = statistics.levels.subset(statistics.levels.amplitude_rows())
    shares, half_rails = levels.rows["loss"], 1 if statistics.is_complex else 0.5
    gaussian_db = 10 * np.log10(special.gammainccinv(half_rails, shares))
    is_burst = levels.level_db - gaussian_db > levels.level_db[0] - gaussian_db[0] + _KNEE_DB
    if not is_burst[:-1].any():
        return None
    knee = int(is_burst.argmax())
    ceiling_db = min(-special.ndtri(shares[knee] / 4) * _GATE_DB, RULES["ceiling_db"].highest)
    background, bursts, *rest = first_guess(statistics, 1)
    shape_db = statistics.bursts.level_db - statistics.bursts.level_db.mean()
    response = Spectrum(bursts.points, shape_db + levels.level_db[knee + 1] - _KNEE_DB - ceiling_db)
    gate = {"log_deviation": np.log([_GATE_DB]), "ceiling_db": np.array([ceiling_db])}
    values = bursts.values | gate
    gated = replace(bursts, time_constants=np.array([_GATE_TIME]), values=values, guess=values)
    return [background, gated.guessing(response), *rest]


def assemble(
    parts: list[Part], statistics: TwinStatistics, rate: float, ceiling: float | None = None
) -> SumModel:
    models = {part.name: part.model(rate, statistics.cycle_step, ceiling) for part in parts}
    return as_twin(models, statistics, rate)


def as_twin(models: Mapping[str, NoiseModel], statistics: TwinStatistics, rate: float) -> SumModel:
    """The sum of these parts, which knows what it describes and so can be played at any rate."""
    source_type = "complex" if statistics.is_complex else "real"
    return SumModel(
        parts=Parts(models), source_rate=rate, source_type=source_type, measured_background=True
    )


def _tones_model(frequencies: np.ndarray, amplitudes: np.ndarray) -> TonesModel:
    """Amplitudes have a column for each channel, if there are several."""
    # Harmonics must stay locked to each other, and to the profile, through a long run.
    columns = [rounded(frequencies, 12), rounded(np.abs(amplitudes))]
    if np.iscomplexobj(amplitudes):
        columns.append((np.round(np.degrees(np.angle(amplitudes))) + 0).tolist())
    return TonesModel(tones=list(zip(*columns, strict=True)))


def rounded(values: np.ndarray | float, digits: int = 3) -> Any:
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"), [float])(values).tolist()
