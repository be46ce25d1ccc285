"""Measured differences, put into plain words."""

from dataclasses import dataclass
from typing import Literal

from gsstream.measure.comparison import AMPLITUDES, PEAK, Aspect, Difference

_FEWEST_QUANTILES = 3  # With fewer, the tail has not been seen.


@dataclass(frozen=True)
class Verdict:
    grade: Literal["good", "partial", "poor", "open"]
    headline: str
    sentences: tuple[str, ...] = ()


def largest_by_aspect(differences: list[Difference]) -> dict[Aspect, Difference]:
    """A difference beyond chance outranks a larger one within it."""
    return {
        aspect: max(
            (found for found in differences if found.measure.aspect == aspect),
            key=lambda found: (found.finding == "differs", found.factor),
        )
        for aspect in dict.fromkeys(found.measure.aspect for found in differences)
    }


def judge(differences: list[Difference]) -> Verdict:
    largest = largest_by_aspect(differences)
    quantiles = [found for found in differences if found.measure.aspect == AMPLITUDES]
    # One sample is too little to grade a fit by, but a striking one is worth a word.
    peak = largest.pop(PEAK, None)
    remarks = [*largest.values(), *([peak] if peak and peak.finding == "differs" else [])]
    sentences = tuple(_sentence(found, quantiles) for found in remarks)

    matched = [aspect for aspect, found in largest.items() if found.finding == "agrees"]
    missed = [aspect for aspect, found in largest.items() if found.finding == "differs"]
    reproduces, misses = f"reproduces the {_listed(matched)}", f"misses the {_listed(missed)}"
    if AMPLITUDES in missed:
        return Verdict("poor", f"A poor fit: it {misses}.", sentences)
    if missed:
        both = f"{reproduces}, but {misses}" if matched else misses
        return Verdict("partial", f"A partial fit: it {both}.", sentences)
    if len(matched) < len(largest) or len(quantiles) < _FEWEST_QUANTILES:
        headline = "No misfit was found, but a longer recording is needed to be sure."
        return Verdict("open", headline, sentences)
    return Verdict("good", f"A good fit: it {reproduces}.", sentences)


def _sentence(found: Difference, quantiles: list[Difference]) -> str:
    measure = found.measure
    if found.finding == "agrees":
        if not found.recorded and not found.synthetic:
            return "Neither the recording nor the synthetic noise has bursts."
        if not measure.aspect.decibels:
            percent = max(100 * (found.factor - 1), 1)
            return f"The {measure.aspect.name} agrees within {percent:.0f} %."
        if measure.aspect == AMPLITUDES:
            rarest = quantiles[-1].measure.name
            return f"Amplitudes agree within {found.size}, up to the {rarest}."
        return f"The {measure.aspect.name} agrees within {found.size}."
    excuse = ", which chance can explain" if found.finding == "within chance" else ""
    if not found.recorded or not found.synthetic:
        return (
            f"Only the {'recording' if found.recorded else 'synthetic noise'} has bursts{excuse}."
        )
    return f"In the synthetic noise, {found}{excuse}."


def _listed(aspects: list[Aspect]) -> str:
    names = [aspect.name for aspect in aspects]
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))
