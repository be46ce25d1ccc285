"""A recording beside synthetic noise from its fit, one panel at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gsstream.estimation.assessment import Assessment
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

_LEAST_SPECTRUM_SPAN_DB = 10  # On a narrower axis, a white spectrum would look rough.


def series(found: Assessment) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """Each noise with its style. Without a model, the recording is drawn alone."""
    both = (found.recorded, RECORDED), (found.synthetic, SYNTHETIC)
    return [(x, style) for x, style in both if x is not None]


def bursts_note(found: Assessment) -> str:
    """How the burst rate and the plots of lengths count bursts."""
    return (
        "The burst rate is the monitor's, which joins a burst across short dips. ICL and CIL are "
        f"of unbroken runs of |x| above six robust standard deviations: {found.threshold:.3g}."
    )


def waveform(ax: Axes, found: Assessment, which: int) -> None:
    """One of the two series, on a scale that holds both."""
    x, style = series(found)[which]
    curves.plot_waveform(ax, x, rate=found.rate, **style)
    if peak := max(np.nanmax(np.abs(other.view(float)), initial=0) for other, _ in series(found)):
        ax.set_ylim(-1.05 * peak, 1.05 * peak)


def spectrogram(ax: Axes, found: Assessment, which: int) -> None:
    """One of the two series, in the colours of the recording."""
    image = curves.plot_spectrogram(ax, found.recorded, rate=found.rate)
    if which:
        image.remove()
        image = curves.plot_spectrogram(
            ax, series(found)[1][0], rate=found.rate, norm=image.norm, vmin=None, vmax=None
        )
    ax.figure.colorbar(image, label="dB re 1 unit²/Hz", pad=0.02)


def exceedance(ax: Axes, found: Assessment) -> None:
    for x, style in series(found):
        curves.plot_exceedance(ax, x, model=found.model if style is SYNTHETIC else None, **style)
    _finish(ax, "every sample is zero")


def spectrum(ax: Axes, found: Assessment) -> None:
    for x, style in series(found):
        curves.plot_spectrum(ax, x, rate=found.rate, **style)
    low, high = ax.get_ylim()
    slack = max(_LEAST_SPECTRUM_SPAN_DB - (high - low), 0) / 2
    ax.set_ylim(low - slack, high + slack)
    _finish(ax, "too short or too still for a spectrum")


def lengths(ax: Axes, found: Assessment, plot: Callable[..., object], if_empty: str) -> None:
    for x, style in series(found):
        plot(ax, x, threshold=found.threshold, rate=found.rate, **style)
    _finish(ax, if_empty)


def _finish(ax: Axes, if_empty: str) -> None:
    empty = [line for line in ax.lines if not np.isfinite(line.get_ydata()).any()]
    if len(empty) == len(ax.lines):
        ax.text(0.5, 0.5, if_empty, transform=ax.transAxes, ha="center", color="0.4")
        ax.set(xticks=[], yticks=[])
        return
    for line in empty:
        line.set_label(f"{line.get_label()} (none)")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderpad=0, columnspacing=1)
