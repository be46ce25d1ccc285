"""The self-contained page that `gsstream fit --report` writes."""

import math
from typing import Any

import numpy as np

from gsstream.estimation.assessment import REPLICAS, Assessment, assess
from gsstream.estimation.gs.report import in_words
from gsstream.estimation.result import Estimate
from gsstream.measure.comparison import (
    AMPLITUDES,
    BURST_RATE,
    REPLICA_DEVIATIONS,
    SPECTRUM,
    Difference,
)
from gsstream.measure.recording import ChunkSource
from gsstream.measure.spans import EXCERPT_PIECES
from gsstream.plots import panels
from gsstream.plots.curves import plot_cil, plot_icl
from gsstream.plots.page import figure, note, page, section, table
from gsstream.plots.verdict import Verdict, judge, largest_by_aspect

_Z_95 = 1.96  # standard errors on each side of a 95 % interval
_SCALARS = {
    "alpha": ("α", "tail index; lower is more impulsive", 0.0, math.inf),
    "gamma_g": ("γg", "scale of the Gaussian background", 0.0, math.inf),
    "gamma_s": ("γs", "scale of the impulsive part", 0.0, math.inf),
    "rho": ("ρ", "weight of the Gaussian background", 0.0, 1.0),
}
_NO_MODEL = Verdict("poor", "No model could be fitted to this recording.")


def render_report(
    recording: ChunkSource, estimate: Estimate, *, name: str, rate: float | None = None
) -> str:
    """One HTML page on a fit. `recording` gives the fitted samples afresh, with None at gaps.

    >>> silence = Estimate(model=None, samples=100, method="ml")
    >>> "No model" in render_report(lambda: [np.zeros(100)], silence, name="silence.wav")
    True
    """
    found = assess(recording, estimate, rate)
    judged = judge(found.differences) if found.model else _NO_MODEL
    return page(
        f"GS fit of {name}",
        _summary(found, estimate),
        judged,
        estimate.notices,
        section("Parameters", _parameters(estimate.to_dict()) if found.model else ""),
        _plots(found),
        section("Measured differences", _differences(found.differences)),
    )


def _summary(found: Assessment, estimate: Estimate) -> str:
    rails, total = found.recording.excerpt.rails, estimate.samples + estimate.skipped
    text = f"{total:,} {'complex' if rails == 2 else 'real'} samples"
    if rate := found.rate:
        text += f" at {rate:,.10g} Hz ({total / rate:,.4g} s)"
    order = estimate.to_dict()["order"]
    return f"{text}, method {estimate.method}" + (f", order {order}" if order else "")


def _parameters(estimate: dict[str, Any]) -> str:
    values, errors = estimate["model"], estimate["stderr"]
    rows = [
        (
            f"{symbol} ({name})",
            *_with_interval(name, values[name], errors[name], low, high),
            meaning,
        )
        for name, (symbol, meaning, low, high) in _SCALARS.items()
    ]
    row = values["correlation"]
    if row is None:
        rows.append(("R (correlation)", *_with_interval("correlation", None, None, -1, 1), ""))
    for lag, value in list(enumerate(row or ()))[1:]:
        error = errors["correlation"] and errors["correlation"][lag]
        meaning = "correlation of the impulsive part, by lag" if lag == 1 else ""
        rows.append((f"R[{lag}]", *_with_interval("correlation", value, error, -1, 1), meaning))
    return table(("Parameter", "Estimate", "95 % interval", "Meaning"), rows, "parameters")


def _with_interval(
    name: str, value: float | None, error: float | None, least: float, most: float
) -> tuple[str, str]:
    if (words := in_words(name, value, error)) or value is None:
        return str(words), ""
    if not error:
        return f"{value:.4g}", "not known"
    low, high = max(value - _Z_95 * error, least), min(value + _Z_95 * error, most)
    return f"{value:.4g}", f"{low:.4g} to {high:.4g}"


def _differences(differences: list[Difference]) -> str:
    worst_band = largest_by_aspect(differences).get(SPECTRUM)
    shown = [d for d in differences if d.measure.aspect != SPECTRUM or d is worst_band]
    if not shown:
        return ""
    headings = ("Measure", "Recording", "Synthetic", "Difference", "Finding")
    return table(headings, map(_difference_row, shown), "differences") + note(
        f"Synthetic values are medians over {REPLICAS} replicas of the same length. A measure "
        f"agrees within {20 * math.log10(AMPLITUDES.tolerance):g} dB for amplitudes, a factor of "
        f"{BURST_RATE.tolerance:g} for bursts and {10 * math.log10(SPECTRUM.tolerance):g} dB for "
        "the spectrum, of which the worst band is shown. Past that, it is "
        f"within chance up to {REPLICA_DEVIATIONS:g} standard deviations of the replicas."
    )


def _difference_row(found: Difference) -> tuple[str, ...]:
    measure = found.measure
    name = (
        measure.name[0].upper() + measure.name[1:] + (f" ({measure.unit})" if measure.unit else "")
    )
    size = f"× {found.ratio:.3g}"
    if measure.aspect.decibels:
        size = f"{measure.aspect.decibels * math.log10(found.ratio):+.1f} dB"
    elif not found.recorded or not found.synthetic:
        size = ""
    return name, _rounded(found.recorded), _rounded(found.synthetic), size, found.finding


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"


def _plots(found: Assessment) -> str:
    if not len(found.recorded):
        return ""
    figures = [
        figure(f"Waveform: {style['label']}", panels.waveform, found, which, height=2.2)
        for which, (_, style) in enumerate(panels.series(found))
    ]
    figures += [
        figure("Exceedance curve", panels.exceedance, found),
        figure("Spectrum", panels.spectrum, found),
        figure("Burst lengths (ICL)", panels.lengths, found, plot_icl, "no bursts"),
        figure(
            "Gaps between bursts (CIL)", panels.lengths, found, plot_cil, "fewer than two bursts"
        ),
    ]
    text = panels.bursts_note(found)
    text += " As in the fit, missing samples and digital silence are cut out"
    text += ", and the DC offset is removed." if found.model else "."
    text += " Amplitudes are in the recording's own units."
    if not found.recording.excerpt_is_whole:
        text += (
            f" The plots and the verdict use {np.isfinite(found.recorded).sum():,} samples: "
            f"{EXCERPT_PIECES} stretches spread evenly over the recording, drawn end to end."
        )
    title = "The recording" + (" beside synthetic noise from the fit" if found.model else "")
    return section(title, f'<div class="plots">{"".join(figures)}</div>{note(text)}')
