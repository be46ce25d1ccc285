"""Amplitudes, ICL and CIL of several noises, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gsstream.measure.likeness import Profile
from gsstream.noise.base import KINDS
from gsstream.plots.curves import draw_lengths, plot_exceedance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gsstream.studies.compare.ranking import Comparison

_COLOURS = ("#d62728", "#7f7f7f", "#17becf", "#1f77b4", "#bcbd22", "#9467bd", "#ff7f0e", "#2ca02c")
_KIND_COLOURS = dict(zip(KINDS, _COLOURS, strict=True))
_MARGIN = 2  # Axes reach this factor beyond the reference's curve.


def plot_profiles(
    axes: Sequence["Axes"],
    profiles: Mapping[str, Profile],
    *,
    rate: float | None = None,
    styles: Mapping[str, Mapping[str, Any]] | None = None,
) -> None:
    """Draw labelled profiles on three axes. The first is the reference: black, and in full view.

    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> axes = Figure().subplots(1, 3)
    >>> noise = np.random.default_rng(1).standard_cauchy((2, 1000))
    >>> plot_profiles(axes, {"a": Profile.of(noise[0], 6), "b": Profile.of(noise[1], 6)})
    >>> [len(ax.lines) for ax in axes]
    [2, 2, 2]
    """
    amplitude, icl, cil = axes
    for position, (label, profile) in enumerate(profiles.items()):
        style: dict[str, Any] = {"label": label, "linewidth": 1.2, "marker": ""}
        if position == 0:
            style |= {"color": "black", "linewidth": 2.5, "zorder": 1.9}
        style |= (styles or {}).get(label, {})
        plot_exceedance(amplitude, profile.amplitudes, **style)
        draw_lengths(icl, profile.icl, "icl", rate, **style)
        draw_lengths(cil, profile.cil, "cil", rate, **style)
    for ax in axes:
        levels, shares = ax.lines[0].get_xydata().T  # type: ignore[union-attr]
        if len(levels):
            ax.set(xlim=(levels[0], _MARGIN * levels[-1]), ylim=(shares[-1] / _MARGIN, 1.2))
        ax.grid(alpha=0.25)


def comparison_figure(result: "Comparison", title: str, rate: float | None = None) -> "Figure":
    """The recording and every model, with the legend in the order of the ranking."""
    from matplotlib.figure import Figure

    profiles, styles = {"recording": result.recording}, {}
    for entry in filter(None, (*result.ranking, result.estimate)):
        score = f"{entry.distances.score:.2f} dB" if len(entry.profile.cil) else "no bursts"
        profiles[label := f"{entry.name} ({score})"] = entry.profile
        dashes = "--" if entry is result.estimate else "-"
        styles[label] = {"color": _KIND_COLOURS[entry.model.kind], "linestyle": dashes}
    figure = Figure(figsize=(11, 4.3), layout="constrained")
    axes = figure.subplots(1, 3)
    plot_profiles(axes, profiles, rate=rate, styles=styles)
    axes[0].set_xlabel("amplitude |x| (robust standard deviations)")
    axes[0].axvline(result.recording.threshold, color="black", linestyle=":", linewidth=0.8)
    figure.suptitle("".join(c if c.isprintable() else "?" for c in title), parse_math=False)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    return figure
