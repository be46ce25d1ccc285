"""One function a plot. Each draws on the axes it is given, and returns what it drew.

Further keywords, such as `label` and `color`, go to matplotlib. `rate` is in samples a second.
"""

import math
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gsstream.noise.gs.model import GSModel
from gsstream.plots import measures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_COLUMNS = 1000
_LENGTH_NAMES = {"icl": ("burst length, ICL", "bursts"), "cil": ("gap between bursts, CIL", "gaps")}


def plot_waveform(
    ax: "Axes", samples: ArrayLike, *, rate: float | None = None, **style: Any
) -> "Line2D":
    """Amplitude against time, as a min/max envelope in which no impulse vanishes.

    Complex samples give the envelope of I and Q together.

    >>> from matplotlib.figure import Figure
    >>> ax = Figure().subplots()
    >>> line = plot_waveform(ax, np.eye(1, 10**6, 123_456)[0], rate=48_000)
    >>> float(line.get_ydata().max()), ax.get_xlabel()
    (1.0, 'time (s)')
    """
    x = measures.as_row(samples)
    starts, lows, highs = measures.envelope(x, _COLUMNS)
    step, unit = measures.time_unit(rate, 1e5)
    style = {"linewidth": 0.8, **style}
    (line,) = ax.plot(np.repeat(starts, 2) * step, np.column_stack((lows, highs)).ravel(), **style)
    rails = "I and Q" if np.iscomplexobj(x) else "amplitude"
    ax.set(xlabel=f"time ({unit})", ylabel=f"{rails} (sample units)")
    ax.margins(x=0)
    return line


def plot_exceedance(
    ax: "Axes", samples: ArrayLike, *, model: GSModel | None = None, **style: Any
) -> "Line2D":
    """The share of samples whose magnitude reaches each amplitude, with a model's curve dashed.

    >>> from matplotlib.figure import Figure
    >>> plot_exceedance(Figure().subplots(), [1, -2, 2, 8]).get_xydata().tolist()
    [[1.0, 1.0], [2.0, 0.75], [8.0, 0.25]]
    """
    x = measures.as_row(samples)
    amplitudes, shares = measures.survival(np.abs(x))
    # Magnitudes reach far down towards zero, where there is nothing to see.
    first = max(np.count_nonzero(shares > 0.9) - 1, 0)
    amplitudes, shares = amplitudes[first:], shares[first:]
    line = _draw_survival(ax, amplitudes, shares, style)
    if model is not None and len(amplitudes):
        levels = np.geomspace(shares[-1], 0.9, 200)
        expected = model.marginal.amplitude_exceeded(levels, is_complex=np.iscomplexobj(x))
        ax.plot(expected, levels, "k--", linewidth=1, label="model", zorder=3)
    ax.set(xlabel="amplitude |x| (sample units)", ylabel="share of samples above")
    return line


def plot_spectrum(
    ax: "Axes",
    samples: ArrayLike,
    *,
    rate: float | None = None,
    segment: int = measures.SEGMENT,
    average: measures.Average = "median",
    **style: Any,
) -> "Line2D":
    """Power density in dB, from Hann-windowed segments of `segment` samples.

    Heavy-tailed noise may have no mean power, so the default is the median over the segments,
    divided by ln 2 to agree with the mean on Gaussian noise.

    >>> from matplotlib.figure import Figure
    >>> tone = np.exp(2j * np.pi * 0.25 * np.arange(1024))
    >>> frequency, level = plot_spectrum(Figure().subplots(), tone).get_data()
    >>> float(frequency[np.nanargmax(level)])
    0.25
    """
    frequencies, density = measures.spectrum(measures.as_row(samples), segment, average)
    scale, unit = measures.frequency_unit(rate)
    (line,) = ax.plot(frequencies * scale, density - 10 * math.log10(rate or 1), **style)
    reference = "unit²/Hz" if rate else "unit²"
    ax.set(xlabel=f"frequency ({unit})", ylabel=f"{average} density (dB re 1 {reference})")
    ax.margins(x=0)
    return line


def plot_icl(
    ax: "Axes",
    samples: ArrayLike,
    *,
    threshold: float | None = None,
    rate: float | None = None,
    **style: Any,
) -> "Line2D":
    """The share of bursts that are at least each length.

    A burst is a run of |x| > `threshold`, which is 6 robust standard deviations if not given.

    >>> from matplotlib.figure import Figure
    >>> plot_icl(Figure().subplots(), [3, 0, 0, -2, 4], threshold=1).get_xydata().tolist()
    [[1.0, 1.0], [2.0, 0.5]]
    """
    return draw_lengths(ax, _clusters(samples, threshold)[0], "icl", rate, **style)


def plot_cil(
    ax: "Axes",
    samples: ArrayLike,
    *,
    threshold: float | None = None,
    rate: float | None = None,
    **style: Any,
) -> "Line2D":
    """The share of gaps between bursts that are at least each length; see `plot_icl`.

    >>> from matplotlib.figure import Figure
    >>> plot_cil(Figure().subplots(), [3, 0, 0, -2, 4], threshold=1).get_xydata().tolist()
    [[2.0, 1.0]]
    """
    return draw_lengths(ax, _clusters(samples, threshold)[1], "cil", rate, **style)


def draw_lengths(
    ax: "Axes",
    lengths: np.ndarray,
    which: Literal["icl", "cil"],
    rate: float | None = None,
    **style: Any,
) -> "Line2D":
    """Draw burst lengths or gaps that are already known, in samples."""
    levels, shares = measures.survival(np.asarray(lengths, float))
    step, unit = measures.time_unit(rate, 100)
    if len(levels) < 20:
        style = {"marker": ".", **style}
    line = _draw_survival(ax, levels * step, shares, style)
    name, plural = _LENGTH_NAMES[which]
    ax.set(xlabel=f"{name} ({unit})", ylabel=f"share of {plural} at least this long")
    return line


def _clusters(samples: ArrayLike, threshold: float | None) -> tuple[np.ndarray, np.ndarray]:
    x = measures.as_row(samples)
    return measures.clusters(x, measures.default_threshold(x) if threshold is None else threshold)


def _draw_survival(
    ax: "Axes", levels: np.ndarray, shares: np.ndarray, style: dict[str, Any]
) -> "Line2D":
    from gsstream.plots.ticks import label_plainly

    (line,) = ax.plot(levels, shares, **style)
    if len(levels):  # Logarithmic axes with nothing on them cannot be drawn.
        ax.set(xscale="log", yscale="log")
        label_plainly(ax.xaxis)
        label_plainly(ax.yaxis)
    return line
