"""What is gathered from a stream whatever the method: amplitudes, extremes and alarms."""

from typing import Any

import numpy as np

from gsstream.measure.alarms import ChangeDetector, RegimeTest
from gsstream.measure.amplitudes import AmplitudeHistogram
from gsstream.measure.levels import ClipCounter


class Survey:
    """Runs beside an estimator, in constant memory, and supplies all but the model itself."""

    def __init__(self, are_regimes: RegimeTest | None = None) -> None:
        self.amplitudes = AmplitudeHistogram()
        self.clips = ClipCounter()
        self._changes = ChangeDetector(are_regimes)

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
        self.clips.update(wide)
        self._changes.update(wide)

    def gap(self, lost: int = 0) -> None:
        self.amplitudes.gap()
        self._changes.gap(lost)

    def forget(self, factor: float) -> None:
        self.amplitudes.forget(factor)
        self.clips.forget(factor)

    @property
    def alarms(self) -> list[int]:
        return self._changes.alarms

    @property
    def alarm_count(self) -> int:
        return self._changes.alarm_count

    def exceedance(self) -> tuple[np.ndarray, np.ndarray]:
        return self.amplitudes.exceedance()

    def get_state(self) -> dict[str, Any]:
        return {
            "amplitudes": self.amplitudes.get_state(),
            "clips": self.clips.get_state(),
            "changes": self._changes.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.amplitudes.set_state(state["amplitudes"])
        self.clips.set_state(state["clips"])
        self._changes.set_state(state["changes"])
