"""The results of a margin search as rows, a table and a figure."""

import math
import statistics
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gsstream.injection.injector import Injector
from gsstream.studies.cells import Row, aligned_table
from gsstream.studies.charts import add_legend, caption, panel_grid
from gsstream.studies.margin.crossing import Crossing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFERENCE = "gaussian"

# Below this many integer steps, rounding changes the background's power by over 0.1 dB.
_FEW_STEPS = 2
# More than the Gaussian background's own share, which the headroom allows.
_MANY_CLIPPED = 1e-5

Runs = Mapping[float, list[Row]]


def result_row(name: str, crossing: Crossing, runs: Runs, probe: Injector, tolerance: float) -> Row:
    """One model's result. `probe` has added that noise at an SNR of 0 dB."""
    level = min(crossing.rates, key=lambda level: abs(level - crossing.level))
    near = runs[level]
    # The power of heavy tails differs much between runs, so a typical run speaks for them.
    totals = [run["total_snr_db"] for run in near if run["total_snr_db"] is not None]
    total_db = statistics.median(totals) + crossing.level - level if totals else None
    ebn0_over_snr = probe.achieved()["background_ebn0_db"]
    row = {
        "model": name,
        "snr_db": _rounded(crossing.level),
        "snr_db_low": _rounded(crossing.low),
        "snr_db_high": _rounded(crossing.high),
        "ebn0_db": None if ebn0_over_snr is None else _rounded(crossing.level + ebn0_over_snr),
        "total_snr_db": _rounded(total_db),
        "cost_db": None,
        "cost_db_low": None,
        "cost_db_high": None,
        "runs": sum(map(len, crossing.rates.values())),
        "gain_db": near[0]["gain_db"],
        "clipped": statistics.fmean(run["clipped"] for run in near),
    }
    warnings = []
    if not crossing.is_within(tolerance):
        warnings.append(
            f"{row['runs']} runs did not find the level to ±{tolerance:g} dB; "
            "a longer signal or a higher --max-runs narrows the interval"
        )
    if row["clipped"] > _MANY_CLIPPED:
        warnings.append(
            f"{100 * row['clipped']:.2g} % of the samples were clipped at the integers' full "
            "scale, which limits the bursts; leave more room with a lower --gain-db, or give the "
            "receiver floats with --output-format"
        )
    if (steps := near[0]["background_steps"]) is not None and steps < _FEW_STEPS:
        warnings.append(
            f"the background's deviation is only {steps:.2g} integer steps, so rounding changes "
            "it; raise --gain-db, or give the receiver a finer type with --output-format"
        )
    return row | {"warnings": warnings}


def add_costs(rows: list[Row]) -> None:
    """Fill in how many dB more than in Gaussian noise each model needs, if there are several."""
    if len(rows) < 2:
        return
    reference = next(row for row in rows if row["model"] == REFERENCE)
    for row in rows:
        cost = row["snr_db"] - reference["snr_db"]
        row["cost_db"] = _rounded(cost)
        # The two searches are independent, so their errors add in squares.
        for end, other, sign in (("low", "high", -1), ("high", "low", 1)):
            ends = row[f"snr_db_{end}"], reference[f"snr_db_{other}"]
            if row is not reference and None not in ends:
                spread = math.hypot(ends[0] - row["snr_db"], ends[1] - reference["snr_db"])
                row[f"cost_db_{end}"] = _rounded(cost + sign * spread)


def curve_rows(name: str, runs: Runs) -> list[Row]:
    """The mean error rate at each level, with its standard error."""
    rows = []
    for level, results in runs.items():
        rates = [float(run["error_rate"]) for run in results]
        stderr = statistics.stdev(rates) / math.sqrt(len(rates)) if rates[1:] else None
        mean = {"error_rate": statistics.fmean(rates), "stderr": stderr}
        rows.append({"model": name, "snr_db": level, "runs": len(rates), **mean})
    return rows


def table(result: Row) -> str:
    """What `find_margin` returned, for a terminal."""
    rows = [
        {
            "model": row["model"][-40:],
            "SNR (dB)": _shown(row["snr_db"]),
            "95 % interval": f"{_shown(row['snr_db_low'])} to {_shown(row['snr_db_high'])}",
            **({} if row["ebn0_db"] is None else {"Eb/N0 (dB)": _shown(row["ebn0_db"])}),
            **({} if row["cost_db"] is None else {"cost (dB)": _shown(row["cost_db"])}),
            "total SNR (dB)": _shown(row["total_snr_db"]),
            **({"gain (dB)": _shown(row["gain_db"])} if _is_scaled(result) else {}),
            "runs": row["runs"],
        }
        for row in result["models"]
    ]
    return f"The error rate reaches {result['target']:g} at:\n{aligned_table(rows)}"


def figure(
    curves: list[Row], rows: list[Row], target: float, band: tuple[float, float] | None
) -> "Figure":
    """Error rate against SNR for each model, with its crossing of the target."""
    drawn, (axes,) = panel_grid(1, height=3.8)
    for number, row in enumerate(rows):
        style: dict[str, Any] = {"color": f"C{number % 10}", "linewidth": 1.1}
        points = [p for p in curves if p["model"] == row["model"] and p["error_rate"] > 0]
        x, y, stderr = ([p[key] or 0 for p in points] for key in ("snr_db", "error_rate", "stderr"))
        label = f"{caption({'model': row['model']})}: {_shown(row['snr_db'])} dB"
        axes.errorbar(x, y, [2 * e for e in stderr], marker=".", label=label, **style)
        axes.plot(row["snr_db"], target, "o", markerfacecolor="none", markersize=9, **style)
    axes.axhline(target, color="k", linestyle=":", linewidth=1.2, label="target")
    within = f" from {band[0]:g} to {band[1]:g} Hz" if band else ""
    axes.set(yscale="log", xlabel=f"signal to background{within} (dB)")
    lowest = min((p["error_rate"] for p in curves if p["error_rate"]), default=target)
    axes.set(ylabel="error rate, ± 2 standard errors", ylim=(min(lowest, target) / 3, 1.3))
    add_legend(drawn)
    return drawn


def _is_scaled(result: Row) -> bool:
    return any(row["gain_db"] for row in result["models"])


def _rounded(decibels: float | None) -> float | None:
    return None if decibels is None else round(decibels, 3)


def _shown(decibels: float | None) -> str:
    return "?" if decibels is None else f"{decibels:.2f}"
