"""Estimates on a terminal: a row for each as it comes, and the last one in full."""

import re
from collections.abc import Mapping
from typing import Any

Report = Mapping[str, Any]

_SCALARS = ("alpha", "gamma_g", "gamma_s", "rho")
_ROWS_PER_HEADER = 20


class EstimateTable:
    def __init__(self) -> None:
        self._rows = 0
        self._last: Report | None = None

    def add_row(self, report: Report) -> None:
        previous, self._last = self._last or {}, report
        truth = report.get("truth")
        if self._rows % _ROWS_PER_HEADER == 0 or bool(truth) != bool(previous.get("truth")):
            beside = "true" if truth else "±"
            _print_row(
                "sample", [(name, beside) for name in _SCALARS], ("order", beside * bool(truth))
            )
        self._rows += 1
        others = truth or report["stderr"]
        digits = 3 if truth else 1
        _print_row(
            f"{report['index']:,}",
            [(_number(report["model"][n], 3), _number(others.get(n), digits)) for n in _SCALARS],
            (_number(report["order"]), str(len(truth["correlation"])) if truth else ""),
        )
        for alarm in report["alarms"]:
            if alarm not in previous.get("alarms", ()):
                print(f"  alarm: the noise changed near sample {alarm:,}", flush=True)
        known = set(map(_without_figures, previous.get("warnings", ())))
        for warning in report["warnings"]:
            if _without_figures(warning) not in known:
                print(f"  warning: {warning}", flush=True)

    def conclude(self) -> None:
        if self._last:
            print()
            print_estimate(self._last)


def _print_row(first: str, pairs: list[tuple[str, str]], order: tuple[str, str]) -> None:
    cells = "".join(f" {left:>7} {right:<5}" for left, right in pairs)
    print(f"{first:>12}{cells} {order[0]:>5} {order[1]}".rstrip(), flush=True)


def _without_figures(text: str) -> str:
    return re.sub(r"[-\d.,e+]+", "", text)


def _number(value: float | None, digits: int = 4) -> str:
    return "?" if value is None else f"{value:.{digits}g}"


def print_estimate(report: Report) -> None:
    """Every parameter with its standard error, then bursts and warnings."""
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
    if bursts := report.get("bursts"):
        lines.append(_describe_bursts(bursts, report.get("rate")))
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
    return (
        f"{start} {bursts['rate'] * scale:,.1f} {unit}, mean length {bursts['mean_icl']:,.1f} "
        f"and gap {bursts['mean_cil']:,.0f} samples"
    )
