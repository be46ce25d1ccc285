"""Warnings about input that the GS model does not describe, each with what to do about it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gsstream.estimation.gs.goodness import Goodness, excerpts
from gsstream.estimation.result import Estimate
from gsstream.measure.levels import robust_std
from gsstream.measure.survey import Survey

POOR_AMPLITUDE = 10 ** (2 / 20)
POOR_CLUSTERS = 1.5

_MOST_SAMPLES = 65_536
_FEWEST_SEGMENTS = 16
_COARSE_SHARE = 0.1  # of one value: Gaussian noise whose deviation is four steps
_TONE_SHARE = 0.05
_TONE_HEIGHT = 8.0  # times the spectrum around it
_TONE_STEADINESS = 0.55  # lower over upper quartile of its power; 0.21 for narrow-band noise
_COLOUR_SEGMENT = 32
_COLOUR_DB = 3.0
_NEARLY_GAUSSIAN = 30.0  # α


def quantisation_warnings(recent: Sequence[np.ndarray]) -> list[str]:
    x = np.concatenate([np.empty(0), *excerpts(recent, 2048, _MOST_SAMPLES)]).real
    values, counts = np.unique(x, return_counts=True)
    # Among many values, a pile on the outermost is clipping.
    commonest = (counts[1:-1] if len(values) > 16 else counts).max(initial=0)
    if len(values) < 2 or commonest < max(_COARSE_SHARE * len(x), 20):
        return []
    return [
        f"coarse quantisation: {commonest / len(x):.0%} of the samples have one value and the step "
        f"is {np.diff(values).min():.3g}, which hides the background; record with more gain or bits"
    ]


def tone_warnings(recent: Sequence[np.ndarray], goodness: Goodness | None) -> list[str]:
    """A line in the spectrum. In noise that passes as GS it must also hold its power."""
    from scipy import ndimage

    for length in (4096, 1024, 256):
        segments = _segments(recent, length)
        if len(segments) >= _FEWEST_SEGMENTS:
            break
    else:
        return []
    power = _periodograms(_limited(segments))
    lines = ndimage.uniform_filter1d(power, 5, axis=1, mode="wrap") * 5
    low, typical, high = np.quantile(lines, [0.25, 0.5, 0.75], axis=0)
    floor = ndimage.median_filter(typical, 65, mode="wrap")
    mirrored = 1 if np.iscomplexobj(segments) else 2
    shares = mirrored * (typical - floor) / max(np.median(power.sum(axis=1)), 1e-300)
    tones = (shares > _TONE_SHARE) & (typical > _TONE_HEIGHT * floor)
    if tones.any() and not (goodness and goodness.rejected):
        tones &= low > _TONE_STEADINESS * high
    if not tones.any():
        return []
    peak = int(np.argmax(np.where(tones, np.median(power, axis=0), 0)))
    frequency = np.fft.fftfreq(length)[peak]
    return [
        f"a strong tone at {abs(frequency) if mirrored == 2 else frequency:.4f} of the sample rate "
        f"has about {min(shares[peak], 1):.0%} of the power between impulses, and is taken for "
        "noise; filter it out first"
    ]


def colour_warnings(goodness: Goodness) -> list[str]:
    """Quiet stretches that are not white, unless the model's own bursts account for them."""
    segments = _segments(goodness.recent, _COLOUR_SEGMENT)
    if len(segments) < 4 * _FEWEST_SEGMENTS:
        return []
    peaks = np.abs(segments).max(axis=1)
    quiet = segments[peaks <= np.median(peaks)]
    spectrum = _periodograms(quiet).mean(axis=0) + 1e-300
    span = 10 * math.log10(spectrum.max() / spectrum.min())
    chance = 10 * math.log10(math.e) * 10 / math.sqrt(len(quiet))
    if span < max(_COLOUR_DB, chance):
        return []
    model = goodness.model
    if not (model.rho == 1 or model.alpha > _NEARLY_GAUSSIAN or goodness.rejected):
        return []
    return [
        f"the background is coloured: its spectrum varies by {span:.0f} dB, whereas the model's "
        "is white; correlation and rho may describe that colour rather than the bursts"
    ]


def fit_warnings(goodness: Goodness, estimate: Estimate) -> list[str]:
    """The plainest way in which the estimate fails. `goodness` is that of the likeliest model."""
    model = estimate.model
    if model is None:
        return []
    miss = goodness.amplitude_miss(model, POOR_AMPLITUDE)
    if miss := miss or goodness.cluster_miss(model, POOR_CLUSTERS):
        return [f"poor fit: in the model, {miss}"]
    if not goodness.rejected:
        return []
    if estimate.method == "apd":
        return [
            "the model fits the amplitudes and burst lengths, but the noise is not GS in detail: "
            "the parameters describe it and have no true values"
        ]
    return [
        "poor fit in detail: samples do not follow from those before them as the model says, so "
        "the noise is not GS of this order, or it changed"
    ]


def _segments(recent: Sequence[np.ndarray], length: int) -> np.ndarray:
    whole = [run[: len(run) // length * length].reshape(-1, length) for run in recent]
    segments = np.concatenate(whole or [np.empty((0, length))])
    return segments[:: max(1, segments.size // _MOST_SAMPLES)]


def _limited(segments: np.ndarray) -> np.ndarray:
    """With impulses cut down, so that they do not bury the background's spectrum."""
    limit = 4 * robust_std(segments.ravel()[::7]) or 1.0
    return segments / np.maximum(np.abs(segments), limit)


def _periodograms(segments: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.fft(segments * np.hanning(segments.shape[1]))) ** 2


def diagnose(estimate: Estimate, survey: Survey, goodness: Goodness | None = None) -> Estimate:
    """Add bursts, alarms and warnings. `goodness` is that of the likeliest model, if any."""
    warnings, bursts = list(estimate.warnings), survey.amplitudes.bursts()
    if goodness:
        warnings += survey.clips.warnings() + quantisation_warnings(goodness.recent)
        warnings += tone_warnings(goodness.recent, goodness) + colour_warnings(goodness)
        warnings += fit_warnings(goodness, estimate)
    return replace(
        estimate,
        warnings=tuple(warnings),
        bursts=bursts.to_dict() if bursts else None,
        alarms=tuple(survey.alarms),
    )
