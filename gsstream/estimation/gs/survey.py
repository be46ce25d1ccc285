"""What is gathered from a stream whatever the method: amplitudes, extremes and alarms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gsstream.estimation.gs import diagnostics
from gsstream.estimation.gs.apd.fit import fit_apd
from gsstream.estimation.gs.changes import ChangeDetector
from gsstream.estimation.gs.goodness import Goodness
from gsstream.estimation.result import Estimate
from gsstream.measure.amplitudes import AmplitudeHistogram
from gsstream.measure.clipping import ClipCounter
from gsstream.noise.gs.model import GSModel


class Survey:
    """Runs beside an estimator, in constant memory, and supplies all but the model itself."""

    def __init__(self) -> None:
        self.amplitudes = AmplitudeHistogram()
        self._clips = ClipCounter()
        self._changes = ChangeDetector()

    def update(self, samples: np.ndarray, offset: complex) -> None:
        """Take consecutive samples as they came, and their DC offset as now known."""
        wide = np.ascontiguousarray(samples, complex if samples.dtype.kind == "c" else float)
        if np.isfinite(wide.view(float)).all():
            self._take(wide, offset)
            return
        # Samples on either side of a NaN are counted as neighbours, which costs little accuracy.
        finite = np.isfinite(wide)
        self._take(wide[finite], offset)
        self._changes.gap(len(wide) - int(finite.sum()))

    def _take(self, wide: np.ndarray, offset: complex) -> None:
        self.amplitudes.update(wide - offset)
        self._clips.update(wide)
        self._changes.update(wide)

    def gap(self, lost: int = 0) -> None:
        self.amplitudes.gap()
        self._changes.gap(lost)

    def forget(self, factor: float) -> None:
        self.amplitudes.forget(factor)
        self._clips.forget(factor)

    @property
    def alarms(self) -> list[int]:
        return self._changes.alarms

    @property
    def alarm_count(self) -> int:
        return self._changes.alarm_count

    def exceedance(self) -> tuple[np.ndarray, np.ndarray]:
        return self.amplitudes.exceedance()

    def complete(
        self,
        estimate: Estimate,
        recent: Sequence[np.ndarray],
        method: str,
        order: int | None = None,
        guide: GSModel | None = None,
    ) -> Estimate:
        """Add bursts, alarms and warnings to an estimate. `recent` holds runs of centred samples.

        For `method` "apd", and for "auto" if the estimate misses the tail, its model is replaced
        by one of the `order` asked for. `guide` is the likeliest model, if that is another one.
        """
        curves, bursts = self.amplitudes.curves(), self.amplitudes.bursts()
        guide = guide or estimate.model
        goodness = Goodness(guide, curves, recent) if guide and curves else None
        if goodness and method == "apd":
            estimate = fit_apd(estimate, goodness, order)
        elif goodness and method == "auto" and (miss := goodness.tail_miss()):
            notice = f"changed from ml to apd: in the likelihood fit, {miss}"
            estimate = replace(estimate, warnings=(notice, *estimate.warnings))
            estimate = fit_apd(estimate, goodness, order)
        warnings = self._clips.warnings() if recent else []
        warnings += diagnostics.quantisation_warnings(recent)
        warnings += diagnostics.tone_warnings(recent, goodness)
        if goodness:
            warnings += diagnostics.colour_warnings(goodness)
            warnings += diagnostics.fit_warnings(goodness, estimate)
        return replace(
            estimate,
            warnings=(*estimate.warnings, *warnings),
            bursts=bursts.to_dict() if bursts else None,
            alarms=tuple(self.alarms),
        )

    def get_state(self) -> dict[str, Any]:
        return {
            "amplitudes": self.amplitudes.get_state(),
            "clips": self._clips.get_state(),
            "changes": self._changes.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.amplitudes.set_state(state["amplitudes"])
        self._clips.set_state(state["clips"])
        self._changes.set_state(state["changes"])
