"""One function a plot. Each draws on the axes it is given, and returns what it drew.

Further keywords, such as `label` and `color`, go to matplotlib. `rate` is in samples a second.
A NaN or infinite sample marks a gap, which nothing spans.
"""

import math
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gsstream.measure.amplitudes import Exceedance
from gsstream.measure.bursts import lengths_and_gaps
from gsstream.measure.levels import envelope
from gsstream.measure.periodogram import SEGMENT, periodograms
from gsstream.measure.samples import frequency_unit, time_unit, with_gaps
from gsstream.measure.spectrum import Average, power_density
from gsstream.noise.gs.model import GSModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage
    from matplotlib.lines import Line2D

_COLUMNS = 1000  # about one for each pixel of a plot
_SPECTROGRAM_RANGE = (0.1, 0.9995)  # quantiles; a stop band or one impulse would waste the colours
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
    x = with_gaps(samples)
    starts = np.arange(0, len(x), max(math.ceil(len(x) / _COLUMNS), 1))
    lows, highs = envelope(x, starts)
    step, unit = time_unit(rate, 1e5)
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
    x = with_gaps(samples)
    amplitudes, shares = Exceedance.of(np.abs(x)).falling_part()
    line = _draw_exceedance(ax, amplitudes, shares, style)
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
    segment: int = SEGMENT,
    average: Average = "median",
    **style: Any,
) -> "Line2D":
    """Power density in dB, from Hann-windowed segments of `segment` samples.

    Heavy-tailed noise may have no mean power, so the default is the median over the segments,
    scaled to agree with the mean on Gaussian noise.

    >>> from matplotlib.figure import Figure
    >>> tone = np.exp(2j * np.pi * 0.25 * np.arange(1024))
    >>> frequency, level = plot_spectrum(Figure().subplots(), tone).get_data()
    >>> float(frequency[np.nanargmax(level)])
    0.25
    """
    frequencies, density = power_density(with_gaps(samples), segment, average)
    scale, unit = frequency_unit(rate)
    (line,) = ax.plot(frequencies * scale, density - 10 * math.log10(rate or 1), **style)
    reference = "unit²/Hz" if rate else "unit²"
    ax.set(xlabel=f"frequency ({unit})", ylabel=f"{average} density (dB re 1 {reference})")
    ax.margins(x=0)
    return line


def plot_spectrogram(
    ax: "Axes", samples: ArrayLike, *, rate: float | None = None, **style: Any
) -> "AxesImage":
    """Power density in dB against time and frequency. Each column shows its loudest frames.

    >>> from matplotlib.figure import Figure
    >>> x = np.exp(2j * np.pi * 0.25 * np.arange(1024))
    >>> plot_spectrogram(Figure().subplots(), x).get_array().argmax(axis=0).tolist()
    [192, 192, 192, 192]
    """
    x = with_gaps(samples)
    frequencies, power = periodograms(x, SEGMENT)
    starts = np.arange(0, len(power), max(math.ceil(2 * len(power) / _COLUMNS), 1))
    density = 10 * np.log10(np.maximum.reduceat(power, starts).T / (rate or 1) + 1e-300)
    (step, time), (scale, unit) = time_unit(rate, 1e5), frequency_unit(rate)
    extent = 0, len(power) * SEGMENT * step, frequencies[0] * scale, frequencies[-1] * scale
    low, high = np.quantile(density, _SPECTROGRAM_RANGE)
    style = {"cmap": "magma", "vmin": low, "vmax": high, **style}
    ax.set(xlabel=f"time ({time})", ylabel=f"frequency ({unit})")
    ax.grid(False)
    return ax.imshow(density, aspect="auto", origin="lower", extent=extent, **style)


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
    return draw_lengths(
        ax, lengths_and_gaps(with_gaps(samples), threshold)[0], "icl", rate, **style
    )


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
    return draw_lengths(
        ax, lengths_and_gaps(with_gaps(samples), threshold)[1], "cil", rate, **style
    )


def draw_lengths(
    ax: "Axes",
    lengths: np.ndarray,
    which: Literal["icl", "cil"],
    rate: float | None = None,
    **style: Any,
) -> "Line2D":
    """Draw burst lengths or gaps that are already known, in samples."""
    levels, shares = Exceedance.of(np.asarray(lengths, float))
    step, unit = time_unit(rate, 100)
    if len(levels) < 20:
        style = {"marker": ".", **style}
    line = _draw_exceedance(ax, levels * step, shares, style)
    name, plural = _LENGTH_NAMES[which]
    ax.set(xlabel=f"{name} ({unit})", ylabel=f"share of {plural} at least this long")
    return line


def _draw_exceedance(
    ax: "Axes", levels: np.ndarray, shares: np.ndarray, style: dict[str, Any]
) -> "Line2D":
    from gsstream.plots.ticks import label_plainly

    (line,) = ax.plot(levels, shares, **style)
    if len(levels):  # Logarithmic axes with nothing on them cannot be drawn.
        ax.set(xscale="log", yscale="log")
        label_plainly(ax.xaxis)
        label_plainly(ax.yaxis)
    return line
