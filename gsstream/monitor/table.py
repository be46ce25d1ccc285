"""Reports on a terminal: a row for each as it comes, and the last one in full."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from gsstream.monitor.measurements import Spectrum

Report = Mapping[str, Any]

_SCALARS = ("alpha", "gamma_g", "gamma_s", "rho")
_ROWS_PER_HEADER = 20
_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}


class EstimateTable:
    """Prints the reports of a monitor. Each further channel has a row of its own."""

    def __init__(self) -> None:
        self._rows = 0
        self._last: Report | None = None

    def add_row(self, report: Report) -> None:
        """Print one report, and any alarm that is new."""
        previous, self._last = self._last or {}, report
        truth, rate = report.get("truth"), report.get("rate")
        if self._rows % _ROWS_PER_HEADER == 0 or bool(truth) != bool(previous.get("truth")):
            beside = "true" if truth else "±"
            _print_row(
                "sample",
                ["backgr", "total", "Vd", "bursts/s" if rate else "bursts/M"],
                [(name, beside) for name in _SCALARS],
                ("order", beside * bool(truth)),
            )
        self._rows += 1
        others = truth or report["stderr"]
        digits = 3 if truth else 1
        _print_row(
            f"{report['index']:,}",
            _measured_cells(report.get("measured")),
            [(_number(report["model"][n], 3), _number(others.get(n), digits)) for n in _SCALARS],
            (_number(report["order"]), str(len(truth["correlation"])) if truth else ""),
        )
        for channel, measured in list(enumerate(report.get("channels") or ()))[1:]:
            _print_row(f"channel {channel}", _measured_cells(measured), [], ("", ""))
        for alarm in report["alarms"]:
            if alarm not in previous.get("alarms", ()):
                when = f" ({alarm / rate:,.2f} s)" if rate else ""
                print(f"  alarm: the noise changed near sample {alarm:,}{when}", flush=True)

    def conclude(self) -> None:
        """Print the last report in full."""
        if not self._last:
            return
        channels = self._last.get("channels") or [self._last.get("measured")]
        for channel, measured in enumerate(filter(None, channels)):
            print(f"\nchannel {channel}" if len(channels) > 1 else "")
            for label, text in _measured_lines(measured):
                print(f"{label:<13}{text}")
        print("\nGS model of channel 0" if len(channels) > 1 else "")
        print_estimate(self._last)


def _print_row(
    first: str, measured: list[str], pairs: list[tuple[str, str]], order: tuple[str, str]
) -> None:
    cells = "".join(f" {text:>{width}}" for text, width in zip(measured, (6, 6, 5, 8), strict=True))
    cells += "".join(f" {left:>8} {right:<5}" for left, right in pairs)
    print(f"{first:>12}{cells} {order[0]:>5} {order[1]}".rstrip(), flush=True)


def _measured_cells(measured: Report | None) -> list[str]:
    if not measured or not measured["bursts"]:
        return ["?"] * 4
    levels = [_decibels(measured[key]) for key in ("background_dbfs", "total_dbfs", "vd_db")]
    return [*levels, _count(measured["bursts"]["rate"] * (1 if measured["rate"] else 1e6))]


def _measured_lines(measured: Report) -> Iterator[tuple[str, str]]:
    rate, bursts, apd, mains = (measured[key] for key in ("rate", "bursts", "apd", "mains"))
    if band := measured["band"]:
        yield "band", f"{_prefixed(band[0], 'Hz', 6)} to {_prefixed(band[1], 'Hz', 6)}"
    yield "background", f"{_decibels(measured['background_dbfs'])} dBFS"
    yield "total", f"{_decibels(measured['total_dbfs'])} dBFS"
    yield "Vd", f"{_decibels(measured['vd_db'], 2)} dB (Gaussian noise has 1.05)"
    if bursts and bursts["duration"]:
        often = _count(bursts["rate"]) if rate else _count(bursts["rate"] * 1e6)
        often += " a second" if rate else " in a million samples"
        length = _duration(bursts["duration"], bool(rate))
        yield "bursts", f"{often}, {length} long, {100 * bursts['share']:.3g} % of the time"
    elif bursts:
        yield "bursts", "none"
    if mains:
        yield "mains cycle", f"{mains['frequency']:.2f} Hz, {mains['depth_db']:.1f} dB deep"
    elif rate:
        yield "mains cycle", "none"
    if apd and any(apd["level_dbfs"]):
        pairs = zip(apd["share"], apd["level_dbfs"], strict=True)
        points = [(share, level) for share, level in pairs if level is not None][1:]
        yield "APD, %", _columns([f"{100 * share:g}" for share, _ in points])
        yield "  dBFS", _columns([_decibels(level) for _, level in points])
    if measured["spectrum"]:
        yield from _spectrum_lines(Spectrum(**measured["spectrum"]).coarse(), bool(rate))


def _spectrum_lines(spectrum: Spectrum, has_rate: bool) -> Iterator[tuple[str, str]]:
    centres = [_prefixed(f, "") if has_rate else f"{f:.3f}" for f in spectrum.frequency]
    unit = "Hz, dBFS/Hz" if has_rate else "cycles a sample, dB"
    yield "spectrum", f"{_columns([centre.replace(' ', '') for centre in centres])}  ({unit})"
    for part, levels in (("background", spectrum.background), ("bursts", spectrum.bursts)):
        if any(levels):
            yield f"  {part}", _columns([_decibels(level) for level in levels])


def _columns(cells: list[str]) -> str:
    return " ".join(f"{cell:>6}" for cell in cells)


def _decibels(value: float | None, decimals: int = 1) -> str:
    return "?" if value is None else f"{value:.{decimals}f}"


def _count(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else _number(value, 3)


def _prefixed(value: float, unit: str, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    exponent = 3 * math.floor(math.log10(abs(rounded)) / 3) if rounded else 0
    exponent = min(max(exponent, min(_PREFIXES)), max(_PREFIXES))
    return f"{rounded / 10**exponent:.{digits}g} {_PREFIXES[exponent]}{unit}"


def _duration(value: float, in_seconds: bool) -> str:
    return _prefixed(value, "s") if in_seconds else f"{_count(value)} samples"


def _number(value: float | None, digits: int = 4) -> str:
    return "?" if value is None else f"{value:.{digits}g}"


def print_estimate(report: Report) -> None:
    """Every parameter with its standard error, then bursts, facts and warnings."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    truth = dict(_parameter_rows(report.get("truth") or {}))
    errors = dict(_parameter_rows(report["stderr"]))
    table = Table("parameter", box=box.SIMPLE_HEAD, show_edge=False)
    for heading in ("estimate", "std. error", *["true"] * bool(truth)):
        table.add_column(heading, justify="right")
    for name, value in _parameter_rows(report["model"]):
        known = [_number(truth[name]) if name in truth else ""] if truth else []
        table.add_row(name, _number(value), _number(errors.get(name), 2), *known)

    console = Console(markup=False, highlight=False, emoji=False)
    console.print(table)
    order, samples, method = _number(report["order"]), report["samples"], report["method"]
    lines = [f"order {order}, {samples:,} samples, method {method}"]
    if (bursts := report.get("bursts")) and not report.get("measured"):
        lines.append(_describe_bursts(bursts, report.get("rate")))
    lines += [f"note: {text}" for text in report.get("facts", {}).values()]
    for line in [*lines, *(f"warning: {text}" for text in report["warnings"])]:
        console.print(line, soft_wrap=True)


def _parameter_rows(values: Report) -> list[tuple[str, float | None]]:
    lags = list(enumerate(values.get("correlation") or ()))[1:]
    scalars = [(name, values.get(name)) for name in _SCALARS] if values else []
    return [*scalars, *((f"correlation[{lag}]", value) for lag, value in lags)]


def _describe_bursts(bursts: Report, sample_rate: float | None) -> str:
    start = f"bursts above {_number(bursts['threshold'], 3)}:"
    if not bursts["rate"]:
        return f"{start} none"
    scale, unit = (sample_rate, "a second") if sample_rate else (1e6, "in a million samples")
    length, gap = (
        _duration(bursts[key] / (sample_rate or 1), bool(sample_rate))
        for key in ("mean_icl", "mean_cil")
    )
    return f"{start} {bursts['rate'] * scale:,.1f} {unit}, mean length {length} and gap {gap}"
