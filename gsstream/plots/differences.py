"""How far a recording lies from noise made by its fit.

A difference counts when it is both large enough to matter and larger than chance. Bursts make
chance much wider than a count of samples suggests, so it is measured: as the scatter among
synthetic twins of the recording's own length.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.gs.model import GSModel
from gsstream.plots import measures

TWINS = 16
CHANCE_DEVIATIONS = 4.0
AMPLITUDE_TOLERANCE_DB = 2.0
BURST_TOLERANCE = 1.5
SPECTRUM_TOLERANCE_DB = 3.0

AMPLITUDES, PEAK, SPECTRUM = "amplitudes", "peak", "spectrum"
BURST_RATE, BURST_LENGTH, BURST_SPACING = "burst rate", "burst length", "burst spacing"

_SHARES_ABOVE = (0.5, 0.1, 0.01, 0.001, 0.0001)
_FEWEST = 10  # samples above a quantile, gaps or segments, for a comparison to mean anything
_BANDS = 8


@dataclass(frozen=True)
class Measure:
    aspect: str
    name: str
    tolerance: float  # as a factor
    decibels: int = 0  # for a tenfold value; 0 where a difference is told as a factor
    unit: str = ""
    floor: float = 0.0  # of a rate of events: the value of one, which stands in for none


@dataclass(frozen=True)
class Difference:
    """A measure of the recording, the median of its twins, and the factor that chance explains."""

    measure: Measure
    recorded: float
    synthetic: float
    chance: float

    @property
    def ratio(self) -> float:
        return max(self.synthetic, self.measure.floor) / max(self.recorded, self.measure.floor)

    @property
    def factor(self) -> float:
        return max(self.ratio, 1 / self.ratio)

    @property
    def finding(self) -> Literal["agrees", "within chance", "differs"]:
        if self.factor <= self.measure.tolerance:
            return "agrees"
        return "differs" if self.factor > self.chance else "within chance"


def make_twin(x: np.ndarray, model: GSModel, seed: int = 0) -> np.ndarray:
    """Synthetic noise of the same length and type as `x`, with the same gaps."""
    twin = NoiseGenerator(model, seed=seed, dtype=x.dtype.name).generate(len(x))
    twin[np.isnan(x)] = np.nan
    return twin


def measure_differences(
    x: np.ndarray, model: GSModel, threshold: float, rate: float | None = None
) -> list[Difference]:
    """Each measure of `x` that has enough behind it, against the same in twins."""

    def measured(samples: np.ndarray) -> dict[Measure, float]:
        return _amplitudes(samples) | _bursts(samples, threshold, rate) | _bands(samples, rate)

    twins = [measured(make_twin(x, model, seed)) for seed in range(TWINS)]
    differences = []
    for measure, value in measured(x).items():
        values = np.array([twin[measure] for twin in twins if measure in twin])
        if 2 * len(values) > TWINS and (measure.floor or value > 0):
            typical = float(np.median(values))
            differences.append(Difference(measure, value, typical, _chance(values, measure.floor)))
    return differences


def _chance(values: np.ndarray, floor: float) -> float:
    values = np.maximum(values, floor)
    # A rare event may be absent from every twin; its count is still about as unsure as Poisson's.
    least = math.sqrt(floor / np.median(values)) / 2
    return math.exp(CHANCE_DEVIATIONS * max(float(np.log(values).std(ddof=1)), least))


def _amplitudes(x: np.ndarray) -> dict[Measure, float]:
    ordered = np.sort(np.abs(x[~np.isnan(x)]))
    levels = {
        (AMPLITUDES, f"amplitude that {100 * share:g} % exceed"): int((1 - share) * len(ordered))
        for share in _SHARES_ABOVE
        if share * len(ordered) >= _FEWEST
    }
    if levels:
        levels[PEAK, "largest amplitude"] = -1
    tolerance = 10 ** (AMPLITUDE_TOLERANCE_DB / 20)
    return {Measure(*names, tolerance, 20): float(ordered[rank]) for names, rank in levels.items()}


def _bursts(x: np.ndarray, threshold: float, rate: float | None) -> dict[Measure, float]:
    if not threshold:
        return {}
    lengths, gaps = measures.clusters(x, threshold)
    one = (rate or 1e6) / int(np.count_nonzero(~np.isnan(x)))
    unit = "a second" if rate else "in a million samples"
    found = {Measure(BURST_RATE, "burst rate", BURST_TOLERANCE, 0, unit, one): len(lengths) * one}
    if len(gaps) >= _FEWEST:
        # The mean gap would only repeat the rate. The geometric mean shows how bursts bunch.
        for aspect, name, value in (
            (BURST_LENGTH, "mean burst length", lengths.mean()),
            (BURST_SPACING, "typical gap between bursts", np.exp(np.log(gaps).mean())),
        ):
            found[Measure(aspect, name, BURST_TOLERANCE, 0, "samples")] = float(value)
    return found


def _bands(x: np.ndarray, rate: float | None) -> dict[Measure, float]:
    _, density = measures.spectrum(x)
    if not len(density) or len(x) < _FEWEST * measures.SEGMENT:
        return {}
    scale, unit = measures.frequency_unit(rate)
    edges = np.linspace(-0.5 if np.iscomplexobj(x) else 0, 0.5, _BANDS + 1)
    width, tolerance = edges[1] - edges[0], 10 ** (SPECTRUM_TOLERANCE_DB / 10)
    found = {}
    for low, band in zip(edges, np.array_split(density, _BANDS), strict=False):
        name = f"power from {low * scale:.3g} to {(low + width) * scale:.3g} {unit}"
        found[Measure(SPECTRUM, name, tolerance, 10)] = float(np.mean(10 ** (band / 10)) * width)
    return found
