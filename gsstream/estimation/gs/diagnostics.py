"""Warnings about input that the GS model does not describe, each with what to do about it."""

from collections.abc import Iterator
from dataclasses import replace

from gsstream.estimation.gs.goodness import Goodness
from gsstream.estimation.result import Estimate
from gsstream.measure.levels import coarse_quantisation
from gsstream.measure.likeness import AMPLITUDES, BURST_LENGTH
from gsstream.measure.spectrum import background_colour_db, strongest_tone
from gsstream.measure.survey import Survey

_COLOUR_DB = 3.0  # the tolerance of the spectrum in the report
_NEARLY_GAUSSIAN_ALPHA = 30.0  # Above it, the Student part is a second background, not bursts.


def diagnose(estimate: Estimate, survey: Survey, goodness: Goodness | None = None) -> Estimate:
    """Add bursts, alarms and warnings. `goodness` is that of the likeliest model, if any."""
    warnings, bursts = list(estimate.warnings), survey.amplitudes.bursts()
    if goodness:
        warnings += [*(notice.text for notice in survey.clips.notices()), *_input_warnings(goodness)]
        warnings += _fit_warnings(estimate, goodness)
    return replace(
        estimate,
        warnings=tuple(warnings),
        bursts=bursts.to_dict() if bursts else None,
        alarms=tuple(survey.alarms),
    )


def _input_warnings(goodness: Goodness) -> Iterator[str]:
    x, model = goodness.centred.to_array(), goodness.model
    if coarse := coarse_quantisation(x):
        yield (
            f"coarse quantisation: {coarse[0]:.0%} of the samples have one value and the step "
            f"is {coarse[1]:.3g}, which hides the background; record with more gain or bits"
        )
    # Noise that passes as GS may owe a narrow line, or its colour, to its own bursts.
    if tone := strongest_tone(x, must_be_steady=not goodness.rejected):
        yield (
            f"a strong tone at {tone[0]:.4f} of the sample rate has about {tone[1]:.0%} of the "
            "power between impulses, and is taken for noise; filter it out first"
        )
    bursts_explain = (
        model.rho < 1 and model.alpha <= _NEARLY_GAUSSIAN_ALPHA and not goodness.rejected
    )
    if not bursts_explain and (colour := background_colour_db(x)) >= _COLOUR_DB:
        yield (
            f"the background is coloured: its spectrum varies by {colour:.0f} dB, whereas the "
            "model's is white; correlation and rho may describe that colour rather than the bursts"
        )


def _fit_warnings(estimate: Estimate, goodness: Goodness) -> Iterator[str]:
    """The plainest way in which the estimate fails, if it does."""
    if estimate.model is None:
        return
    if miss := goodness.miss(estimate.model, AMPLITUDES.tolerance, BURST_LENGTH.tolerance):
        yield f"poor fit: in the model, {miss}"
    elif goodness.rejected and estimate.method == "apd":
        yield (
            "the model fits the amplitudes and burst lengths, but the noise is not GS in detail: "
            "the parameters describe it and have no true values"
        )
    elif goodness.rejected:
        yield (
            "poor fit in detail: samples do not follow from those before them as the model says, "
            "so the noise is not GS of this order, or it changed"
        )
