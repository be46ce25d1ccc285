"""What is gathered from a stream whatever the method: amplitudes, extremes and alarms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gsstream.bursts import BurstStatistics
from gsstream.estimation.amplitudes import AmplitudeHistogram
from gsstream.estimation.changes import ChangeDetector
from gsstream.estimation.clipping import ClipCounter
from gsstream.model.gs import GSModel


class Survey:
    """Runs beside an estimator, in constant memory, and supplies all but the model itself."""

    def __init__(self) -> None:
        self.amplitudes = AmplitudeHistogram()
        self._clips = ClipCounter()
        self._changes = ChangeDetector()

    def update(self, samples: np.ndarray, offset: complex) -> None:
        """Take consecutive finite samples as they came, and their DC offset as now known."""
        if not len(samples):
            return
        wide = np.ascontiguousarray(samples, complex if samples.dtype.kind == "c" else float)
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

    def bursts(self) -> BurstStatistics | None:
        return self.amplitudes.bursts()

    def warnings(self, recent: Sequence[np.ndarray], model: GSModel | None) -> list[str]:
        """What is wrong with the input or the fit. `recent` holds centred runs of samples."""
        return self._clips.warnings()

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
