"""All that an estimator block passes its samples through, and what it reads from them."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gsstream.background import freeze_loaded_objects
from gsstream.monitor.alerts import NOT_FINITE, FiniteWatch
from gsstream.monitor.gs import OnlineEstimator
from gsstream.monitor.meter import NoiseMeter, measure_noise
from gsstream.monitor.twin import OnlineTwin
from gsstream.noise.base import NoiseModel, model_to_table

_ALARMS_KEPT = 100
# Noise that runs every kernel once. Its rate and band only have to suit each other.
_TRIAL_SAMPLES, _TRIAL_RATE, _TRIAL_BAND = 2**14, 8000, (1000, 2000)


class Reading(NamedTuple):
    """One report's figures, a sentence for each code of warning, and the dashboard's curve."""

    report: dict[str, Any]
    warnings: dict[str, str]
    exceedance: dict[str, Any]


class Moment(NamedTuple):
    """Copies of all that a report is made from, since making it can take tenths of a second."""

    fields: dict[str, Any]
    estimator: OnlineEstimator
    meters: list[NoiseMeter]
    not_finite: str | None

    def read(self) -> Reading:
        """Work out the figures, in any thread."""
        estimate = self.estimator.estimate()
        measured = [meter.measurements().to_dict() for meter in self.meters]
        report = estimate.to_dict() | self.fields
        report["measured"] = measured[0] if measured else None
        report["channels"] = measured if len(measured) > 1 else None
        warnings = dict(zip(report["codes"], report["warnings"], strict=True))
        if self.not_finite:
            warnings[NOT_FINITE] = self.not_finite
        amplitudes, probabilities = self.estimator.exceedance()
        exceedance = {
            "amplitude": amplitudes.tolist(),
            "probability": probabilities.tolist(),
            "model": estimate.model and estimate.model.to_dict(),
            "half_life": self.estimator.half_life,
        }
        return Reading(report, warnings, exceedance)


class Instruments:
    """A meter for each channel, and the GS estimator and any twin of the first.

    Parameters
    ----------
    order, method
        Of the GS estimator. "auto" gives way to the method of a restored state.
    band : pair of float, or None
        Of the meters, in Hz.

    Attributes
    ----------
    index : int
        Of the next sample, in the stream.
    taken : int
        The number of samples so far.
    fitted : dict
        `twin`, the latest one's table, and `twin_index`, the sample at which it was fitted.
    """

    def __init__(self, order: int | None, method: str, band: tuple[float, float] | None) -> None:
        self._band = band
        self.estimator = OnlineEstimator(order, method)
        self.meters: list[NoiseMeter] = []  # from the first samples on
        self.rate: float | None = None
        self.index = self.taken = 0
        self.fitted: dict[str, Any] = {"twin": None, "twin_index": None}
        self._twin: OnlineTwin | None = None
        self._twin_start = 0  # the value of `taken` when it was made
        self._finite = FiniteWatch()
        self._own_index = 0  # the next sample, as the estimator numbers it
        self._alarms: deque[int] = deque(maxlen=_ALARMS_KEPT)

    def warm_up(self, dtype: np.dtype, with_twin: bool) -> None:
        """Load the compiled code, which would otherwise hold up the first samples."""
        self.estimator.warm_up(dtype)
        is_complex = dtype.kind == "c"
        noise = np.random.default_rng(0).standard_normal(_TRIAL_SAMPLES * (1 + is_complex))
        noise = noise.view(complex) if is_complex else noise
        measure_noise(noise, rate=_TRIAL_RATE, band=self._band and _TRIAL_BAND)
        if with_twin:
            OnlineTwin.warm_up(dtype)
        freeze_loaded_objects()

    def prepare(self, channels: int, rate: float | None, with_twin: bool, live: bool) -> None:
        """Suit the stream. At another rate the measurements and the twin start afresh."""
        half_life = self.estimator.half_life
        if len(self.meters) != channels or self.rate != rate:
            self.rate, self._finite, self._twin = rate, FiniteWatch(), None
            self.meters = [
                NoiseMeter(rate=rate, band=self._band, half_life=half_life) for _ in range(channels)
            ]
        self.estimator.rate, self.estimator.live = rate, live
        if not (with_twin and rate):
            self._twin = None
        elif not self._twin:
            self._twin, self._twin_start = OnlineTwin(rate, half_life, live=live), self.taken

    def set_half_life(self, samples: float | None) -> None:
        """Of every part, from the next sample on."""
        for part in self._meters_and_estimator():
            part.half_life = samples
        if self._twin:
            self._twin.half_life = samples

    def _meters_and_estimator(self) -> Iterator[OnlineEstimator | NoiseMeter]:
        yield self.estimator
        yield from self.meters

    def gap(self, lost: int) -> None:
        """Mark a break, at which so many samples are missing."""
        for part in self._meters_and_estimator():
            part.gap(lost)
        if self._twin:
            self._twin.gap()
        self._own_index += lost

    def update(self, samples: np.ndarray) -> None:
        """Take at least one sample of each channel."""
        columns = samples.reshape(len(samples), -1)
        for meter, column in zip(self.meters, columns.T, strict=True):
            meter.update(column)
        self._finite.update(columns)
        alarms_before = self.estimator.alarm_count
        self.estimator.update(columns[:, 0])
        self.index += len(samples)
        self._own_index += len(samples)
        self.taken += len(samples)
        if raised := self.estimator.alarm_count - alarms_before:
            shift = self.index - self._own_index
            self._alarms.extend(max(at + shift, 0) for at in self.estimator.alarms[-raised:])
        if twin := self._twin:
            known = twin.model
            twin.update(columns[:, 0])
            self._note_twin(twin, known)

    def finish_twin(self) -> None:
        """Wait until the twin, if one is kept, covers all of the stream."""
        if twin := self._twin:
            known = twin.model
            twin.finish()
            self._note_twin(twin, known)

    def _note_twin(self, twin: OnlineTwin, known: NoiseModel | None) -> None:
        if twin.model and twin.model is not known:
            age = self.taken - self._twin_start - twin.index
            self.fitted = {
                "twin": model_to_table(twin.model),
                "twin_index": max(self.index - age, 0),
            }

    @property
    def dead_channels(self) -> int:
        """The number of channels that have turned to NaN."""
        return len(self._finite.dead_channels(self.rate))

    def moment(self, **more: Any) -> Moment:
        """What a report needs of this instant. `more` goes into the report as it is."""
        fields = {"alarms": list(self._alarms), "index": self.index, "rate": self.rate, **more}
        meters = [meter.snapshot() for meter in self.meters]
        return Moment(fields, self.estimator.snapshot(), meters, self._finite.problem(self.rate))

    def get_state(self) -> dict[str, Any]:
        """Everything that `set_state` needs to continue exactly from here."""
        return {
            "estimator": self.estimator.get_state(),
            "positions": [self.index, self._own_index, self.taken],
            "alarms": list(self._alarms),
            "rate": self.rate,
            "meters": [meter.get_state() for meter in self.meters],
            "not_finite": list(self._finite.runs),
            "twin": self._twin and [self._twin.get_state(), self._twin_start],
            "fitted": self.fitted,
        }

    def set_state(self, state: dict[str, Any], live: bool) -> None:
        """Continue from `get_state`. Release 0.1.0 had no meters, which then start here."""
        if self.estimator.method == "auto":
            self.estimator = OnlineEstimator(self.estimator.order, state["estimator"]["method"])
        self.estimator.live = live
        self.estimator.set_state(state["estimator"])
        self.index, self._own_index, self.taken = state["positions"]
        self._alarms.extend(state["alarms"])
        self.rate = self.estimator.rate = state["rate"]
        self._finite.runs = state.get("not_finite", [])
        self.fitted = state.get("fitted", self.fitted)
        for stored in state.get("meters", ()):
            self.meters.append(NoiseMeter(rate=self.rate, band=self._band))
            self.meters[-1].set_state(stored)
        if state.get("twin"):
            self._twin = OnlineTwin(state["rate"], self.estimator.half_life, live=live)
            self._twin.set_state(state["twin"][0])
            self._twin_start = state["twin"][1]
