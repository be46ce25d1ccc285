"""Warnings about a margin that does not mean what it seems to."""

import contextlib
import itertools
import logging
import math
import statistics
from collections.abc import Iterator, Mapping

from gsstream.studies.cells import Row
from gsstream.studies.margin.crossing import Crossing
from gsstream.studies.margin.curve import Interval
from gsstream.studies.margin.power import half_width_db

# Below this many integer steps, rounding changes the background's power by over 0.1 dB.
_FEW_STEPS = 2
# More than the Gaussian background's own share, which the headroom allows.
_MANY_CLIPPED = 1e-5
_OTHER_POWER_DB = 0.1

Runs = Mapping[float, list[Row]]


def of_interval(
    crossing: Crossing, at_the_site: Interval, whole: Interval, tolerance: float
) -> Iterator[str]:
    """`at_the_site` also allows for a recording's length, and `whole` for the signal's power."""
    if not crossing.is_within(tolerance):
        yield (
            f"{sum(map(len, crossing.rates.values()))} runs did not find the level to "
            f"±{tolerance:g} dB; a longer signal or a higher --max-runs narrows the interval"
        )
    if _width(at_the_site) > max(2 * tolerance, math.sqrt(2) * _width(crossing)):
        yield (
            f"the level in this very loop is known to ±{_width(crossing) / 2:.2g} dB, but another "
            "recording of the site would give another; only a longer one narrows the interval"
        )
    if _width(whole) > max(2 * tolerance, math.sqrt(2) * _width(at_the_site)):
        yield "the transmitter's mean power is uncertain; --signal-power narrows the interval"


def _width(interval: Interval) -> float:
    return (
        math.inf if interval.low is None or interval.high is None else interval.high - interval.low
    )


def of_curve(crossing: Crossing, runs: Runs, target: float) -> Iterator[str]:
    if crossing.floor > target / 10:
        yield (
            f"there is an error floor of about {crossing.floor:.2g}, which no SNR removes, so "
            "the level depends strongly on the target"
        )
    means = {x: statistics.fmean(row["error_rate"] for row in rows) for x, rows in runs.items()}
    failing = sorted((x for x in means if x < crossing.value), reverse=True)
    for higher, lower in itertools.combinations(failing, 2):
        # Near the crossing, runs differ that much by chance.
        is_far = higher - lower >= 4 and crossing.value - lower >= max(4 * crossing.step, 6)
        if is_far and means[higher] > target and means[lower] < means[higher] / 3:
            yield (
                f"the error rate falls again at low SNR, from {means[higher]:.2g} at {higher:g} dB "
                f"to {means[lower]:.2g} at {lower:g} dB; a receiver that has lost lock may be "
                "counting only what it decodes, and may so look better than it is"
            )
            return


def of_levels(near: list[Row]) -> Iterator[str]:
    """`near` are the runs at the level nearest to the result."""
    if (clipped := statistics.fmean(run.get("clipped", 0) for run in near)) > _MANY_CLIPPED:
        yield (
            f"{100 * clipped:.2g} % of the samples were clipped at the integers' full "
            "scale, which limits the bursts; leave more room with a lower --gain-db, or give the "
            "receiver floats with --output-format"
        )
    if (steps := near[0].get("background_steps")) is not None and steps < _FEW_STEPS:
        yield (
            f"the background's deviation is only {steps:.2g} integer steps, so rounding changes "
            "it; raise --gain-db, or give the receiver a finer type with --output-format"
        )


def of_power(runs: Runs, assumed: float, error_db: float) -> Iterator[str]:
    """Whether a transmitter's signals have the power that the SNR is counted from."""
    powers = [
        row["signal_power"] for rows in runs.values() for row in rows if "signal_power" in row
    ]
    if len(powers) < 2:
        return
    excess = 10 * math.log10(statistics.fmean(powers) / assumed)
    if abs(excess) > _OTHER_POWER_DB + 2 * error_db + half_width_db(powers, 0.999):
        yield (
            f"the transmitter's mean power is {excess:+.1f} dB from the one that the SNR counts, "
            f"{assumed:.4g}; state it with --signal-power"
        )


@contextlib.contextmanager
def not_repeated() -> Iterator[None]:
    """Hold back what each run would warn of again. The probe before the search has said it."""
    with contextlib.ExitStack() as stack:
        for package in ("noise", "injection", "suppression"):
            logger = logging.getLogger(f"gsstream.{package}")
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
