"""Reports on a terminal: a row for each as it comes, and the last one in full."""

import math
import re
from collections.abc import Container, Iterator, Mapping
from itertools import zip_longest
from typing import Any

from gsstream.measure.signals.occupancy import band_text
from gsstream.monitor.calibration import Calibration
from gsstream.monitor.measurements import Measurements, Spectrum
from gsstream.monitor.readable import GS_NOTES, is_gs, worded
from gsstream.monitor.report import Report
from gsstream.notices import Notice

_SCALARS = ("alpha", "gamma_g", "gamma_s", "rho")
_ROWS_PER_HEADER = 20
_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}


class EstimateTable:
    """Prints the reports of a monitor. Each further channel has a row of its own."""

    def __init__(self) -> None:
        self._rows = 0
        self._last: Report | None = None

    def add_row(self, plain: Mapping[str, Any]) -> None:
        """Print one report, and any alarm that is new."""
        previous = self._last
        self._last = report = Report.from_dict(plain)
        truth, rate, has_model = report.truth, report.rate, _shows_model(report)
        names, unit = _SCALARS if has_model else (), report.calibration
        if report.calibrated and not previous:
            print(f"levels in {unit.unit}")
        if self._rows % _ROWS_PER_HEADER == 0 or _layout(report) != _layout(previous or report):
            _print_row(
                "sample",
                ["backgr", "total", "Vd", "bursts/s" if rate else "bursts/M"],
                [(name, "true" if truth else "±") for name in names],
                ("order", "true" if truth else "") if has_model else None,
                "UTC" if report.utc else "",
            )
        self._rows += 1
        true_order = str(len(truth.correlation or ())) if truth else ""
        _print_row(
            f"{report.index:,}",
            _measured_cells(report.measured, unit),
            [_parameter_cells(report, name) for name in names],
            (_number(report.order), true_order) if has_model else None,
            _to_the_second(report.utc),
        )
        for channel, measured in enumerate(report.all_channels[1:], 1):
            _print_row(f"channel {channel}", _measured_cells(measured, unit), [], None)
        for alarm, utc in zip_longest(report.alarms, report.alarms_utc):
            if not (previous and alarm in previous.alarms):
                when = f" ({alarm / rate:,.2f} s)" if rate else ""
                when += f", at {_to_the_second(utc)} UTC" if utc else ""
                print(f"  alarm: the noise changed near sample {alarm:,}{when}", flush=True)

    def conclude(self) -> None:
        """Print the last report in full."""
        if not self._last:
            return
        channels = self._last.all_channels
        for channel, measured in enumerate(channels):
            print(f"\nchannel {channel}" if len(channels) > 1 else "")
            for label, text in _measured_lines(measured, self._last.calibration):
                print(f"{label:<13}{text}")
        if score := self._last.twin_score:
            means = score.receiver_error_db.mean, score.chance_error_db.mean
            text = "{:.1f} dB of receiver error on average, where chance alone gives {:.1f}"
            print(f"{'twin':<13}{text.format(*means)}")
        if _shows_model(self._last):
            print("\nGS model of channel 0" if len(channels) > 1 else "")
            print_estimate(self._last)
            return
        if self._last.method != "none":
            print("note: the noise is not GS, so the GS estimate is left out; --json has it")
        _print_notices(self._last, without=GS_NOTES)


def _shows_model(report: Report) -> bool:
    return report.method != "none" and is_gs(report)


def _layout(report: Report) -> tuple[bool, bool]:
    return _shows_model(report), bool(report.truth)


def _parameter_cells(report: Report, name: str) -> tuple[str, str]:
    """The estimate, and beside it the true value or else the standard error."""
    words, value = worded(report).get(name), _number(getattr(report.model, name), 3)
    if report.truth:
        return "?" if words else value, _number(getattr(report.truth, name), 3)
    return (words, "") if words else (value, _number(getattr(report.stderr, name), 1))


def _to_the_second(utc: str | None) -> str:
    return (utc or "")[: len("2026-03-01T14:30:00")].replace("T", " ")


def _print_row(
    first: str,
    measured: list[str],
    pairs: list[tuple[str, str]],
    order: tuple[str, str] | None,
    utc: str = "",
) -> None:
    cells = "".join(f" {text:>{width}}" for text, width in zip(measured, (6, 6, 5, 8), strict=True))
    cells += "".join(f" {f'{left:>8} {right}'.rstrip():<14}" for left, right in pairs)
    cells += f" {order[0]:>5} {order[1]:<4}" if order else ""
    print(f"{first:>12}{cells}  {utc}".rstrip(), flush=True)


def _measured_cells(measured: Measurements | None, unit: Calibration) -> list[str]:
    if not measured or not measured.bursts:
        return ["?"] * 4
    background, total = map(unit.convert, (measured.background_dbfs, measured.total_dbfs))
    levels = map(_decibels, (background, total, measured.vd_db))
    return [*levels, _count(measured.bursts.rate * (1 if measured.rate else 1e6))]


def _measured_lines(measured: Measurements, unit: Calibration) -> Iterator[tuple[str, str]]:
    rate, bursts, apd, mains = measured.rate, measured.bursts, measured.apd, measured.mains
    if band := measured.band:
        yield "band", f"{_prefixed(band[0], 'Hz', 6)} to {_prefixed(band[1], 'Hz', 6)}"
    yield "background", unit.text(measured.background_dbfs)
    yield "total", unit.text(measured.total_dbfs)
    yield "Vd", f"{_decibels(measured.vd_db, 2)} dB (Gaussian noise has 1.05)"
    if bursts and bursts.duration:
        often = _count(bursts.rate) if rate else _count(bursts.rate * 1e6)
        often += " a second" if rate else " in a million samples"
        length = _duration(bursts.duration, bool(rate))
        yield "bursts", f"{often}, {length} long, {100 * bursts.share:.3g} % of the time"
    elif bursts:
        yield "bursts", "none"
    if measured.occupancy is not None:
        yield "occupancy", f"{100 * measured.occupancy:.0f} % of the time"
    for busy in measured.busy_bands:
        yield "", f"{100 * busy.share:.0f} % at {band_text(busy.low, busy.high, rate)}"
    if mains:
        yield "mains cycle", f"{mains.frequency:.2f} Hz, {mains.depth_db:.1f} dB deep"
    elif rate:
        yield "mains cycle", "none"
    for period in measured.periods[bool(mains) :]:
        yield "repeats at", f"{_prefixed(period.frequency, 'Hz', 5)}, {period.depth_db:.1f} dB deep"
    if apd and any(apd.level_dbfs):
        pairs = zip(apd.share, apd.level_dbfs, strict=True)
        points = [(share, level) for share, level in pairs if level is not None][1:]
        yield "APD, %", _columns([f"{100 * share:g}" for share, _ in points])
        levels = _columns([_decibels(unit.convert(level)) for _, level in points])
        yield (
            (f"  {unit.unit}", levels) if len(unit.unit) < 11 else ("", f"{levels}  ({unit.unit})")
        )
    if measured.spectrum:
        yield from _spectrum_lines(measured.spectrum.coarse(), bool(rate), unit)


def _spectrum_lines(
    spectrum: Spectrum, has_rate: bool, calibration: Calibration
) -> Iterator[tuple[str, str]]:
    centres = [_prefixed(f, "") if has_rate else f"{f:.3f}" for f in spectrum.frequency]
    unit = f"Hz, {calibration.density_unit}" if has_rate else "cycles a sample, dB"
    yield "spectrum", f"{_columns([centre.replace(' ', '') for centre in centres])}  ({unit})"
    for part, levels in (("background", spectrum.background), ("bursts", spectrum.bursts)):
        if any(levels):
            yield f"  {part}", _columns([_decibels(calibration.convert(one)) for one in levels])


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
    """Every GS parameter with its standard error, then the notes and alerts."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    truth, errors = report.truth.by_name() if report.truth else {}, report.stderr.by_name()
    table = Table("parameter", box=box.SIMPLE_HEAD, show_edge=False)
    for heading in ("estimate", "std. error", "true") if truth else ("estimate", "std. error"):
        table.add_column(heading, justify="right")
    words = worded(report)
    for name, value in report.model.by_name().items():
        known = [_number(truth[name]) if name in truth else ""] if truth else []
        cells = (
            (words[name], "") if name in words else (_number(value), _number(errors.get(name), 2))
        )
        table.add_row(re.sub(r"_(\d+)$", r"[\1]", name), *cells, *known)
    Console(markup=False, highlight=False, emoji=False).print(table)
    print(f"order {_number(report.order)}, {report.samples:,} samples, method {report.method}")
    _print_notices(report)


def _print_notices(report: Report, without: Container[str] = ()) -> None:
    # A fit lists its notes among `warnings`, and a user's own block may state no codes.
    codes = report.codes if len(report.codes) == len(report.warnings) else []
    for code, text in (*report.facts.items(), *zip_longest(codes, report.warnings)):
        if code not in without:
            print(f"{Notice(code, text).kind}: {text}")
