"""Warnings about input that the GS model does not describe, each with what to do about it."""

from collections.abc import Iterator
from dataclasses import replace

from gsstream.estimation.gs.goodness import Goodness
from gsstream.estimation.result import Estimate
from gsstream.measure.comparison import AMPLITUDES, BURST_LENGTH
from gsstream.measure.levels import quantisation_notices
from gsstream.measure.samples import frequency_unit
from gsstream.measure.spectrum import background_colour_db
from gsstream.measure.statistics import StreamStatistics
from gsstream.measure.tones import strongest_tone
from gsstream.notices import Notice

_COLOUR_DB = 3.0  # the tolerance of the spectrum in the report
_NEARLY_GAUSSIAN_ALPHA = 30.0  # Above it, the Student part is a second background, not bursts.


def diagnose(
    estimate: Estimate,
    statistics: StreamStatistics,
    goodness: Goodness | None = None,
    rate: float | None = None,
) -> Estimate:
    """Add bursts, alarms and warnings. `goodness` is that of the likeliest model, if any."""
    notices, bursts = estimate.notices, statistics.amplitudes.bursts()
    if goodness:
        notices += [*statistics.clips.notices(), *_input_notices(goodness, rate)]
        notices += _fit_notices(estimate, goodness)
    return replace(
        estimate.with_notices(*notices),
        bursts=bursts.to_dict() if bursts else None,
        alarms=tuple(statistics.alarms),
    )


def _input_notices(goodness: Goodness, rate: float | None) -> Iterator[Notice]:
    x, model = goodness.centred.to_array(), goodness.model
    yield from quantisation_notices(x)
    # Noise that passes as GS may owe a narrow line, or its colour, to its own bursts.
    if tone := strongest_tone(x, must_be_steady=not goodness.rejected):
        yield _tone_notice(*tone, rate)
    bursts_explain = (
        model.rho < 1 and model.alpha <= _NEARLY_GAUSSIAN_ALPHA and not goodness.rejected
    )
    if not bursts_explain and (colour := background_colour_db(x)) >= _COLOUR_DB:
        yield Notice(
            "coloured",
            f"the background is coloured: its spectrum varies by {colour:.0f} dB, whereas the "
            "model's is white; correlation and rho may describe that colour rather than the bursts",
        )


def _tone_notice(frequency: float, share: float, rate: float | None) -> Notice:
    effect = f"has about {share:.0%} of the power between impulses, and is taken for noise"
    if not frequency:
        text = f"a drifting offset, or a carrier at 0 Hz, {effect}; use a high-pass filter first"
        return Notice("drifting_offset", text)
    scale, unit = frequency_unit(rate)
    place = f"{frequency * scale:.4g} {unit}" if rate else f"{frequency:.4f} of the sample rate"
    return Notice("tone", f"a strong tone at {place} {effect}; filter it out first")


def _fit_notices(estimate: Estimate, goodness: Goodness) -> Iterator[Notice]:
    """The plainest way in which the estimate fails, if it does."""
    if estimate.model is None:
        return
    if miss := goodness.miss(estimate.model, AMPLITUDES.tolerance, BURST_LENGTH.tolerance):
        yield Notice("poor_fit", f"poor fit: in the model, {miss}")
    elif goodness.rejected and estimate.method == "apd":
        yield Notice(
            "not_gs",
            "the model fits the amplitudes and burst lengths, but the noise is not GS in detail: "
            "the parameters describe it and have no true values",
        )
    elif goodness.rejected:
        yield Notice(
            "poor_fit",
            "poor fit in detail: samples do not follow from those before them as the model says, "
            "so the noise is not GS of this order, or it changed",
        )
