"""The self-contained page that `gsstream fit --report` writes."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from importlib import resources
from string import Template
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gsstream import __version__
from gsstream.estimation.result import Estimate
from gsstream.plots.differences import (
    AMPLITUDE_TOLERANCE_DB,
    BURST_TOLERANCE,
    CHANCE_DEVIATIONS,
    SPECTRUM,
    SPECTRUM_TOLERANCE_DB,
    TWINS,
    Difference,
    make_twin,
    measure_differences,
)
from gsstream.plots.excerpt import STRETCHES, Excerpt, Recording, take_excerpt
from gsstream.plots.measures import default_threshold
from gsstream.plots.panels import STYLE, Panels
from gsstream.plots.verdict import Verdict, judge, largest_by_aspect

_Z_95 = 1.96
_SCALARS = {
    "alpha": ("α", "tail index; lower is more impulsive", 0.0, math.inf),
    "gamma_g": ("γg", "scale of the Gaussian background", 0.0, math.inf),
    "gamma_s": ("γs", "scale of the impulsive part", 0.0, math.inf),
    "rho": ("ρ", "weight of the Gaussian background", 0.0, 1.0),
}
_NO_MODEL = Verdict("poor", "No model could be fitted to this recording.")


def render_report(
    recording: Recording, estimate: Estimate, *, name: str, rate: float | None = None
) -> str:
    """One HTML page on a fit. `recording` gives the fitted samples afresh, with None at gaps.

    >>> silence = Estimate(model=None, samples=100, method="ml")
    >>> "No model" in render_report(lambda: [np.zeros(100)], silence, name="silence.wav")
    True
    """
    excerpt, model = take_excerpt(recording, estimate), estimate.model
    x = excerpt.samples
    threshold = default_threshold(x)
    twin = make_twin(x, model) if model else None
    differences = measure_differences(x, model, threshold, rate) if model else []
    judged = judge(differences) if model else _NO_MODEL
    page = Template((resources.files(__package__) / "report.html").read_text("utf-8"))
    return page.substitute(
        name=escape(name),
        summary=escape(_summary(excerpt, estimate, rate)),
        grade=judged.grade,
        headline=escape(judged.headline),
        findings=_list(judged.sentences),
        warnings=_section("Warnings", _list(estimate.warnings), "warnings"),
        parameters=_section("Parameters", _parameters(estimate.to_dict()) if model else ""),
        plots=_plots(Panels(x, twin, model, threshold, rate), excerpt),
        differences=_section("Measured differences", _differences(differences)),
        version=__version__,
    )


def _summary(excerpt: Excerpt, estimate: Estimate, rate: float | None) -> str:
    kind = "complex" if np.iscomplexobj(excerpt.samples) else "real"
    text = f"{excerpt.total:,} {kind} samples"
    if rate:
        text += f" at {rate:,.10g} Hz ({excerpt.total / rate:,.4g} s)"
    order = estimate.to_dict()["order"]
    return f"{text}, method {estimate.method}" + (f", order {order}" if order else "")


def _parameters(estimate: dict[str, Any]) -> str:
    values, errors = estimate["model"], estimate["stderr"]
    rows = [
        (f"{symbol} ({name})", *_with_interval(values[name], errors[name], low, high), meaning)
        for name, (symbol, meaning, low, high) in _SCALARS.items()
    ]
    row = values["correlation"]
    if row is None:
        rows.append(("R (correlation)", *_with_interval(None, None, -1, 1), ""))
    for lag, value in list(enumerate(row or ()))[1:]:
        error = errors["correlation"] and errors["correlation"][lag]
        meaning = "correlation of the impulsive part, by lag" if lag == 1 else ""
        rows.append((f"R[{lag}]", *_with_interval(value, error, -1, 1), meaning))
    return _table(("Parameter", "Estimate", "95 % interval", "Meaning"), rows, "parameters")


def _with_interval(
    value: float | None, error: float | None, least: float, most: float
) -> tuple[str, str]:
    if value is None:
        return "cannot be known", ""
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
    return _table(headings, map(_difference_row, shown), "differences") + _note(
        f"Synthetic values are medians over {TWINS} twins of the same length. A measure "
        f"agrees within {AMPLITUDE_TOLERANCE_DB:g} dB for amplitudes, a factor of "
        f"{BURST_TOLERANCE:g} for bursts and {SPECTRUM_TOLERANCE_DB:g} dB for the "
        "spectrum, of which the worst band is shown. Past that, it is "
        f"within chance up to {CHANCE_DEVIATIONS:g} standard deviations of the twins."
    )


def _difference_row(found: Difference) -> tuple[str, ...]:
    measure = found.measure
    name = (
        measure.name[0].upper() + measure.name[1:] + (f" ({measure.unit})" if measure.unit else "")
    )
    size = f"× {found.ratio:.3g}"
    if measure.decibels:
        size = f"{measure.decibels * math.log10(found.ratio):+.1f} dB"
    elif not found.recorded or not found.synthetic:
        size = ""
    return name, _rounded(found.recorded), _rounded(found.synthetic), size, found.finding


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"


def _plots(panels: Panels, excerpt: Excerpt) -> str:
    if np.isnan(panels.recorded).all():
        return ""
    figures = [
        _figure(f"Waveform: {style['label']}", partial(panels.waveform, which=which), 2.2)
        for which, (_, style) in enumerate(panels.series)
    ]
    figures += [
        _figure("Exceedance curve", panels.exceedance),
        _figure("Spectrum", panels.spectrum),
        _figure("Burst lengths (ICL)", panels.icl),
        _figure("Gaps between bursts (CIL)", panels.cil),
    ]
    note = f"A burst is a run of |x| above six robust standard deviations: {panels.threshold:.3g}."
    if panels.twin is not None:
        note += " As in the fit, the DC offset and any digital silence are left out."
        note += " Amplitudes are in the recording's own units."
    if excerpt.taken < excerpt.total:
        note += (
            f" The plots and the verdict use {excerpt.taken:,} of the {excerpt.total:,} samples: "
            f"{STRETCHES} stretches spread evenly over the recording, drawn end to end."
        )
    title = "The recording" + (" beside synthetic noise from the fit" if panels.model else "")
    return _section(title, f'<div class="plots">{"".join(figures)}</div>{_note(note)}')


def _figure(title: str, draw: Callable[[Axes], None], height: float = 3.1) -> str:
    # The user's own matplotlib settings, such as TeX or a dark theme, must not reach the page.
    with matplotlib.style.context(["default", STYLE, {"svg.hashsalt": "gsstream"}]):
        figure, image = Figure(figsize=(4.8, height), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(image, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><figcaption>{title}</figcaption><img alt="{title}" src="{source}"></figure>'


def _section(title: str, content: str, kind: str = "plain") -> str:
    return f'<section class="{kind}"><h2>{title}</h2>{content}</section>' if content else ""


def _list(texts: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return f"<ul>{items}</ul>" if items else ""


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], name: str) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        marked = ' class="differs"' if cells[-1] == "differs" else ""
        return f"<tr{marked}>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="scroll"><table id="{name}">{line("th", headings)}{body}</table></div>'
