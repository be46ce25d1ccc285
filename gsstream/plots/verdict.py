"""How far a recording lies from noise made by its fit, and what that means in words.

A difference counts when it is both large enough to matter and larger than chance. Bursts make
chance much wider than a count of samples suggests, so it is measured: as the scatter among
synthetic twins of the recording's own length.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gsstream.generation.generator import NoiseGenerator
from gsstream.model.gs import GSModel
from gsstream.plots import measures

TWINS = 16
CHANCE_DEVIATIONS = 4.0
AMPLITUDE_TOLERANCE_DB = 2.0
BURST_TOLERANCE = 1.5
SPECTRUM_TOLERANCE_DB = 3.0

_SHARES_ABOVE = (0.5, 0.1, 0.01, 0.001, 0.0001)
_FEWEST = 10  # samples above a quantile, or bursts, for it to be compared
_BANDS = 8

Aspect = Literal["amplitudes", "bursts", "spectrum"]
Finding = Literal["agrees", "within chance", "differs"]


@dataclass(frozen=True)
class Measure:
    aspect: Aspect
    name: str
    unit: str
    decibels: int  # for a tenfold value; 0 where a difference is told as a factor
    tolerance: float  # as a factor
    words: tuple[str, str] = ("low", "high")
    floor: float = 0.0  # stands in for zero, which has no ratio


@dataclass(frozen=True)
class Difference:
    """A measure of the recording, the median of its twins, and the factor that chance explains."""

    measure: Measure
    recorded: float
    synthetic: float
    ratio: float
    chance: float

    @property
    def factor(self) -> float:
        return max(self.ratio, 1 / self.ratio)

    @property
    def finding(self) -> Finding:
        if self.factor <= self.measure.tolerance:
            return "agrees"
        return "differs" if self.factor > self.chance else "within chance"

    @property
    def size(self) -> str:
        if self.measure.decibels:
            return f"{self.measure.decibels * math.log10(self.factor):.1f} dB"
        return f"{self.factor:,.{2 if self.factor < 10 else 0}f} times"

    def __str__(self) -> str:
        return f"the {self.measure.name} is {self.size} too {self.measure.words[self.ratio > 1]}"


@dataclass(frozen=True)
class Verdict:
    grade: Literal["good", "partial", "poor", "open"]
    headline: str
    sentences: tuple[str, ...] = ()


def make_twin(x: np.ndarray, model: GSModel, seed: int = 0) -> np.ndarray:
    """Synthetic noise of the same length and type as `x`, with the same gaps."""
    twin = NoiseGenerator(model, seed=seed, dtype=x.dtype.name).generate(len(x))
    twin[np.isnan(x)] = np.nan
    return twin


def compare(x: np.ndarray, model: GSModel, threshold: float) -> list[Difference]:
    """Each measure of `x` that has enough behind it, against the same in twins."""
    recorded = _measure(x, threshold)
    twins = [_measure(make_twin(x, model, seed), threshold) for seed in range(TWINS)]
    differences = []
    for measure, value in recorded.items():
        values = np.array([twin[measure] for twin in twins if measure in twin])
        if 2 * len(values) > TWINS and (measure.floor or value > 0):
            differences.append(_difference(measure, value, values))
    return [found for found in differences if found.recorded or found.synthetic]


def _difference(measure: Measure, recorded: float, twins: np.ndarray) -> Difference:
    logs = np.log(np.maximum(twins, measure.floor))
    typical = float(np.median(twins))
    # Rare events may be absent from every twin; their count is then still as unsure as Poisson's.
    least = math.sqrt(measure.floor / max(typical, measure.floor)) if measure.floor else 0.0
    chance = math.exp(min(CHANCE_DEVIATIONS * max(float(logs.std(ddof=1)), least / 2), 700))
    ratio = max(typical, measure.floor) / max(recorded, measure.floor)
    return Difference(measure, recorded, typical, ratio, chance)


def _measure(x: np.ndarray, threshold: float) -> dict[Measure, float]:
    magnitudes = np.sort(np.abs(x[~np.isnan(x)]))
    return _amplitudes(magnitudes) | _bursts(x, threshold, len(magnitudes)) | _bands(x)


def _amplitudes(ordered: np.ndarray) -> dict[Measure, float]:
    tolerance = 10 ** (AMPLITUDE_TOLERANCE_DB / 20)
    return {
        Measure(
            "amplitudes", f"amplitude that {100 * share:g} % of samples exceed", "", 20, tolerance
        ): float(ordered[int((1 - share) * len(ordered))])
        for share in _SHARES_ABOVE
        if share * len(ordered) >= _FEWEST
    }


def _bursts(x: np.ndarray, threshold: float, count: int) -> dict[Measure, float]:
    if not threshold:
        return {}
    lengths, gaps = measures.clusters(x, threshold)
    one = 1e6 / count
    rate = Measure("bursts", "burst rate", "in a million samples", 0, BURST_TOLERANCE, floor=one)
    found = {rate: len(lengths) * one}
    if len(gaps) >= _FEWEST:
        # The mean gap would only repeat the rate. The geometric mean shows how bursts bunch.
        typical_gap = np.exp(np.log(gaps).mean())
        for name, value in (("mean burst length", lengths.mean()), ("typical gap", typical_gap)):
            measure = Measure("bursts", name, "samples", 0, BURST_TOLERANCE, ("short", "long"))
            found[measure] = float(value)
    return found


def _bands(x: np.ndarray) -> dict[Measure, float]:
    _, density = measures.spectrum(x)
    if not len(density) or len(x) < _FEWEST * measures.SEGMENT:
        return {}
    tolerance = 10 ** (SPECTRUM_TOLERANCE_DB / 10)
    return {
        Measure("spectrum", f"density in band {number} of {_BANDS}", "", 10, tolerance): float(
            np.mean(10 ** (band / 10))
        )
        for number, band in enumerate(np.array_split(density, _BANDS), 1)
    }


def worst(differences: list[Difference], aspect: Aspect) -> Difference | None:
    """The largest difference of an aspect, where one beyond chance outranks one within it."""
    own = (found for found in differences if found.measure.aspect == aspect)
    return max(own, key=lambda found: (found.finding == "differs", found.factor), default=None)


def judge(differences: list[Difference]) -> Verdict:
    aspects: tuple[Aspect, ...] = ("amplitudes", "bursts", "spectrum")
    largest = {aspect: found for aspect in aspects if (found := worst(differences, aspect))}
    sentences = tuple(_sentence(aspect, found) for aspect, found in largest.items())
    missed = [aspect for aspect, found in largest.items() if found.finding == "differs"]
    unsure = [aspect for aspect, found in largest.items() if found.finding == "within chance"]
    matched = [aspect for aspect in largest if aspect not in missed + unsure]
    if missed:
        but = f" It does reproduce the {_listed(matched)}." if matched else ""
        if "amplitudes" in missed:
            return Verdict("poor", f"A poor fit: it misses the {_listed(missed)}.{but}", sentences)
        return Verdict(
            "partial", f"A partial fit: it misses the {_listed(missed)}.{but}", sentences
        )
    if unsure or not matched:
        headline = "No misfit was found, but a longer recording is needed to be sure."
        return Verdict("open", headline, sentences)
    return Verdict("good", f"A good fit: it reproduces the {_listed(matched)}.", sentences)


def _sentence(aspect: Aspect, found: Difference) -> str:
    start = aspect.capitalize()
    if found.finding == "agrees":
        return f"{start}: the synthetic noise is within {found.size} of the recording."
    excuse = ", which chance can explain" if found.finding == "within chance" else ""
    return f"{start}: in the synthetic noise, {found}{excuse}."


def _listed(names: list[Aspect]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
