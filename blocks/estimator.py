"""The block that estimates the noise passing through it."""

import time
from collections import deque
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.estimation.gs.online.estimator import OnlineEstimator
from gsstream.noise.base import model_from_table
from gsstream.noise.gs.model import GSModel
from gsstream.runtime.block import Block
from gsstream.streams import Buffer
from gsstream.validation import check_keys

_ALARMS_KEPT = 100
_REPORTS_KEPT = 32


class Estimator(Block):
    """Reports an estimate every `interval` seconds, or else `every` so many samples.

    An alarm, and the end of the stream, bring one too. Live parameter: `half_life`.
    """

    class Settings(msgspec.Struct, frozen=True, kw_only=True):
        method: str = "ecf"
        order: int | None = None
        half_life: float | None = None
        interval: Annotated[float, msgspec.Meta(gt=0)] = 1.0
        every: Annotated[int, msgspec.Meta(gt=0)] | None = None

    publishes_estimates = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._estimator = OnlineEstimator(
            order=settings.order, method=settings.method, half_life=settings.half_life
        )
        self._index = 0  # of the next sample, in the stream
        self._own_index = 0  # the same sample, as the estimator numbers it
        self._taken = 0
        self._alarms: deque[int] = deque(maxlen=_ALARMS_KEPT)
        self._rate: float | None = None
        self._origin: Mapping[str, Any] = {}
        self._unsent: list[dict[str, Any]] = []
        self._recent: deque[dict[str, Any]] = deque(maxlen=_REPORTS_KEPT)
        self._exceedance: dict[str, Any] | None = None
        self._reported = -1  # the value of `_taken` at the last report
        self._next_report: float | None = None

    def observe(self, buffer: Buffer) -> None:
        if buffer.lost or buffer.restart:
            self._estimator.gap(buffer.lost)
            self._own_index += buffer.lost
        self._index, self._rate, self._origin = buffer.index, buffer.rate, buffer.origin

    def process(self, samples: np.ndarray) -> np.ndarray:
        every, rest = self.settings.every, samples
        while every and len(rest) >= (room := every - self._taken % every):
            self._take(rest[:room])
            self._report()
            rest = rest[room:]
        self._take(rest)
        return samples

    def _take(self, samples: np.ndarray) -> None:
        if not len(samples):
            return
        alarms_before = self._estimator.alarm_count
        self._estimator.update(samples)
        self._index += len(samples)
        self._own_index += len(samples)
        self._taken += len(samples)
        if self._next_report is None:
            self._next_report = time.monotonic() + self.settings.interval
        if raised := self._estimator.alarm_count - alarms_before:
            shift = self._index - self._own_index
            self._alarms.extend(max(at + shift, 0) for at in list(self._estimator.alarms)[-raised:])
            self._next_report = 0.0

    def _report(self) -> None:
        estimate = self._estimator.estimate()
        report = {
            **estimate.to_dict(),
            "alarms": list(self._alarms),
            "index": self._index,
            "rate": self._rate,
            "time": time.time(),
            "truth": self._truth(),
        }
        amplitudes, probabilities = self._estimator.exceedance()
        self._exceedance = {
            "amplitude": amplitudes.tolist(),
            "probability": probabilities.tolist(),
            "model": estimate.model and estimate.model.to_dict(),
        }
        self._unsent.append(report)
        self._recent.append(report)
        self._reported = self._taken
        self._next_report = time.monotonic() + self.settings.interval

    def _truth(self) -> dict[str, Any] | None:
        """The sender's model, if the stream is GS noise alone."""
        if "level" in self._origin:
            return None
        try:
            model = model_from_table(self._origin.get("model", {}))
        except InputError:
            return None
        return model.to_dict() if isinstance(model, GSModel) else None

    def reports(self, final: bool = False) -> list[dict[str, Any]]:
        timed = self._next_report is not None and time.monotonic() >= self._next_report
        alarmed = self._next_report == 0
        due = final or alarmed or (timed and not self.settings.every)
        if due and self._reported != self._taken:
            self._report()
        reports, self._unsent = self._unsent, []
        return reports

    def parameters(self) -> dict[str, Any]:
        return {"half_life": self._estimator.half_life}

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        check_keys(update, parameters, "parameter")
        return {"half_life": OnlineEstimator(half_life=update["half_life"]).half_life}

    def apply(self, parameters: Mapping[str, Any]) -> None:
        self._estimator.half_life = parameters["half_life"]

    def status(self) -> dict[str, Any]:
        latest = self._recent[-1] if self._recent else None
        return {"alarms": self._estimator.alarm_count, "estimate": latest}

    def view(self) -> dict[str, Any]:
        return {"estimates": list(self._recent.copy()), "exceedance": self._exceedance}

    def get_state(self) -> dict[str, Any]:
        return {
            "estimator": self._estimator.get_state(),
            "positions": [self._index, self._own_index, self._taken],
            "alarms": list(self._alarms),
            "rate": self._rate,
            "origin": dict(self._origin),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._estimator.set_state(state["estimator"])
        self._index, self._own_index, self._taken = state["positions"]
        self._alarms.extend(state["alarms"])
        self._rate, self._origin = state["rate"], state["origin"]
