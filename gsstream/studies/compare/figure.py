"""Amplitudes, ICL and CIL of several noises, side by side."""

from typing import TYPE_CHECKING, Any

from gsstream.estimation.search.space import fittable_kinds
from gsstream.plots.curves import draw_lengths, plot_exceedance
from gsstream.studies.charts import add_legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gsstream.studies.compare.ranking import Comparison

_MARGIN = 2  # Axes reach this factor beyond the recording's curve.
_RECORDING_STYLE: Any = {"label": "recording", "color": "black", "linewidth": 2.5, "zorder": 1.9}


def comparison_figure(result: "Comparison", title: str, rate: float | None = None) -> "Figure":
    """The recording and every model, with the legend in the order of the ranking."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.3), layout="constrained")
    amplitude, icl, cil = figure.subplots(1, 3)
    kinds = [*fittable_kinds(), "sum"]
    curves = [(result.recording, _RECORDING_STYLE)]
    for entry in filter(None, (*result.ranking, result.estimate)):
        score = f"{entry.distances.score:.2f} dB" if len(entry.profile.cil) else "no bursts"
        # A kind has the same look in every figure. After ten kinds, the colours repeat with dots.
        repeat, colour = divmod(kinds.index(entry.model.kind), 10)
        dashes = "--" if entry is result.estimate else (0, (6, 1, 1, repeat)) if repeat else "-"
        style: dict[str, Any] = {"color": f"C{colour}", "linestyle": dashes, "linewidth": 1.2}
        curves.append((entry.profile, style | {"label": f"{entry.name} ({score})"}))
    for profile, style in curves:
        plot_exceedance(amplitude, profile.amplitudes, marker="", **style)
        draw_lengths(icl, profile.icl, "icl", rate, marker="", **style)
        draw_lengths(cil, profile.cil, "cil", rate, marker="", **style)
    for ax in (amplitude, icl, cil):
        levels, shares = ax.lines[0].get_xydata().T
        if len(levels):
            ax.set(xlim=(levels[0], _MARGIN * levels[-1]), ylim=(shares[-1] / _MARGIN, 1.2))
        ax.grid(alpha=0.25)
    amplitude.set_xlabel("amplitude |x| (robust standard deviations)")
    amplitude.axvline(result.recording.threshold, color="black", linestyle=":", linewidth=0.8)
    figure.suptitle("".join(c if c.isprintable() else "?" for c in title), parse_math=False)
    add_legend(figure)
    return figure
