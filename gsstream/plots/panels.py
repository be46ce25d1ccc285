"""A recording beside its synthetic twin, one panel at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gsstream.noise.gs.model import GSModel
from gsstream.plots import curves

RECORDED: dict[str, Any] = {"label": "recording", "color": "#1f5fa8"}
SYNTHETIC: dict[str, Any] = {"label": "synthetic", "color": "#d9730d"}
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "legend.frameon": False,
}

_LEAST_SPECTRUM_SPAN_DB = 10


@dataclass(frozen=True)
class Panels:
    """Without a model there is no twin, and the recording is drawn alone."""

    recorded: np.ndarray
    twin: np.ndarray | None
    model: GSModel | None
    threshold: float
    rate: float | None

    @property
    def series(self) -> list[tuple[np.ndarray, dict[str, Any]]]:
        return [(self.recorded, RECORDED), *([] if self.twin is None else [(self.twin, SYNTHETIC)])]

    def waveform(self, ax: Axes, which: int) -> None:
        """One of the two series, on a scale that holds both."""
        x, style = self.series[which]
        curves.plot_waveform(ax, x, rate=self.rate, **style)
        rails = (other.view(float) for other, _ in self.series)
        if peak := max(float(np.nanmax(np.abs(values), initial=0)) for values in rails):
            ax.set_ylim(-1.05 * peak, 1.05 * peak)

    def exceedance(self, ax: Axes) -> None:
        for x, style in self.series:
            curves.plot_exceedance(ax, x, model=self.model if x is self.twin else None, **style)
        _finish(ax, "every sample is zero")

    def spectrum(self, ax: Axes) -> None:
        for x, style in self.series:
            curves.plot_spectrum(ax, x, rate=self.rate, **style)
        low, high = ax.get_ylim()
        slack = max(_LEAST_SPECTRUM_SPAN_DB - (high - low), 0) / 2
        ax.set_ylim(low - slack, high + slack)
        _finish(ax, "too short or too still for a spectrum")

    def icl(self, ax: Axes) -> None:
        for x, style in self.series:
            curves.plot_icl(ax, x, threshold=self.threshold, rate=self.rate, **style)
        _finish(ax, "no bursts")

    def cil(self, ax: Axes) -> None:
        for x, style in self.series:
            curves.plot_cil(ax, x, threshold=self.threshold, rate=self.rate, **style)
        _finish(ax, "fewer than two bursts")


def _finish(ax: Axes, if_empty: str) -> None:
    empty = [line for line in ax.lines if not np.isfinite(line.get_ydata()).any()]
    if len(empty) == len(ax.lines):
        ax.text(0.5, 0.5, if_empty, transform=ax.transAxes, ha="center", color="0.4")
        ax.set(xticks=[], yticks=[])
        return
    for line in empty:
        line.set_label(f"{line.get_label()} (none)")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderpad=0, columnspacing=1)
