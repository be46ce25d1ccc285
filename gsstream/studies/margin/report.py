"""The results of a margin search as rows, a table and a figure."""

import math
import statistics
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gsstream.studies.cells import Row, aligned_table
from gsstream.studies.charts import add_legend, caption, panel_grid
from gsstream.studies.margin.explanation import CAUSES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Runs = Mapping[float, list[Row]]


def curve_rows(labels: Row, runs: Runs) -> list[Row]:
    """The mean error rate at each level, with its standard error."""
    rows = []
    for level, results in runs.items():
        rates = [float(run["error_rate"]) for run in results]
        stderr = statistics.stdev(rates) / math.sqrt(len(rates)) if rates[1:] else None
        mean = {"error_rate": statistics.fmean(rates), "stderr": stderr}
        rows.append({**labels, "snr_db": level, "runs": len(rates), **mean})
    return rows


def table(result: Row) -> str:
    """What `find_margin` returned, for a terminal."""
    rows = result["models"]

    def column(row: Row, title: str, key: str) -> Row:
        return {title: _shown(row[key])} if any(other.get(key) for other in rows) else {}

    lines = [
        {
            **_short_labels(row),
            "SNR (dB)": _shown(row["snr_db"]),
            "95 % interval": _interval(row, "snr_db"),
            **column(row, "Eb/N0 (dB)", "ebn0_db"),
            **column(row, "cost (dB)", "cost_db"),
            "total SNR (dB)": _shown(row["total_snr_db"]),
            **column(row, "at the site (dBFS)", "signal_dbfs"),
            **column(row, "gain (dB)", "gain_db"),
            "runs": row["runs"],
        }
        for row in rows
    ]
    parts = [f"The error rate reaches {result['target']:g} at:\n{aligned_table(lines)}"]
    for heading, keys in (
        ("Against the first receiver, it needs more by:", ["difference"]),
        ("The cost comes from, and the suppressor gives back:", [*CAUSES, "suppressor"]),
    ):
        lines = [
            _short_labels(row) | {f"{key} (dB)": _with_interval(row, f"{key}_db") for key in keys}
            for row in rows
            if row.get(f"{keys[0]}_db") is not None
        ]
        parts += [f"{heading}\n{aligned_table(lines)}"] if lines else []
    return "\n\n".join(parts)


def _labels(row: Row) -> Row:
    return {key: row[key] for key in ("receiver", "model") if row.get(key)}


def _short_labels(row: Row) -> Row:
    """Commands and paths differ most at their ends."""
    return {key: text[-40:] for key, text in _labels(row).items()}


def _interval(row: Row, key: str) -> str:
    return f"{_shown(row[f'{key}_low'], '?')} to {_shown(row[f'{key}_high'], '?')}"


def _with_interval(row: Row, key: str) -> str:
    is_exact = row[key] is None or row[f"{key}_low"] == row[f"{key}_high"] == row[key]
    return _shown(row[key]) + ("" if is_exact else f" ({_interval(row, key)})")


def figure(
    curves: list[Row], rows: list[Row], target: float, band: tuple[float, float] | None
) -> "Figure":
    """Error rate against SNR for each model, with its crossing of the target."""
    drawn, (axes,) = panel_grid(1, height=3.8)
    for number, row in enumerate(rows):
        style: dict[str, Any] = {"color": f"C{number % 10}", "linewidth": 1.1}
        points = [p for p in curves if _labels(p) == _labels(row) and p["error_rate"] > 0]
        x, y, stderr = ([p[key] or 0 for p in points] for key in ("snr_db", "error_rate", "stderr"))
        label = f"{caption(_short_labels(row))}: {_shown(row['snr_db'])} dB"
        axes.errorbar(x, y, [2 * e for e in stderr], marker=".", label=label, **style)
        axes.plot(row["snr_db"], target, "o", markerfacecolor="none", markersize=9, **style)
    axes.axhline(target, color="k", linestyle=":", linewidth=1.2, label="target")
    within = f" from {band[0]:g} to {band[1]:g} Hz" if band else ""
    axes.set(yscale="log", xlabel=f"signal to background{within} (dB)")
    lowest = min((p["error_rate"] for p in curves if p["error_rate"]), default=target)
    axes.set(ylabel="error rate, ± 2 standard errors", ylim=(min(lowest, target) / 3, 1.3))
    add_legend(drawn)
    return drawn


def _shown(decibels: float | None, unknown: str = "-") -> str:
    return unknown if decibels is None else f"{decibels:z.2f}"
