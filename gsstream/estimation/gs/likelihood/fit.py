"""Maximum likelihood over a whole recording, in passes that each need bounded memory."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np

from gsstream.estimation.gs.likelihood.newton import Data
from gsstream.estimation.gs.likelihood.order_profile import profile
from gsstream.estimation.gs.likelihood.selection import (
    InitialFit,
    best_fit,
    fit_from,
    highest_order,
)
from gsstream.estimation.gs.parameters import correlation_of, feasible, free_parameters, from_model
from gsstream.estimation.gs.pooling import Summary
from gsstream.estimation.gs.report import describe, no_estimate
from gsstream.estimation.result import Estimate
from gsstream.measure.recording import Recording
from gsstream.measure.spans import Span
from gsstream.noise.gs.model import GSModel


def refusal(recording: Recording, order: int | None, method: str = "ml") -> Estimate | None:
    """An estimate without a model for silence, a constant or too few samples; otherwise None."""
    if len(recording.excerpt.depth) and highest_order(recording.excerpt) >= (order or 1):
        return None
    return no_estimate(recording.tally, order, method)


def data_of(
    recording: Recording, offset: np.ndarray, floor: float, hold_scalars: bool = False
) -> Data:
    """All the samples of a recording, centred, for the optimiser."""

    def spans() -> Iterator[Span]:
        return (span.centred(offset) for span in recording.spans())

    return Data(spans, len(offset), floor, hold_scalars)


def fit_ml(
    recording: Recording, order: int | None = None, initial: InitialFit | None = None
) -> Estimate:
    """Maximise the sequence likelihood of all the samples of a recording.

    `initial` is that of its excerpt, if it has been made.
    """
    if refused := refusal(recording, order):
        return refused
    whole = partial(data_of, recording)
    fit, offset, _ = best_fit(recording.excerpt, order, initial=initial, whole=whole)
    summary = Summary.of_maximum(fit.theta, fit.at, free_parameters(fit.theta))
    return describe(summary, offset, recording.tally, "ml")


def fit_correlation(recording: Recording, model: GSModel, order: int) -> Estimate:
    """Maximise the likelihood over an R of this `order`, holding the α, γg, γs and ρ of `model`."""
    if refused := refusal(recording, order):
        return refused
    excerpt = recording.excerpt
    offset, _ = excerpt.median_and_floor()
    data = data_of(recording, offset, min(model.gamma_g, model.gamma_s), hold_scalars=True)
    start = profile([excerpt.centred(offset)], feasible(from_model(model)), max(order, model.order))
    fit = fit_from(data, start.model(order))
    summary = Summary.of_maximum(fit.theta, fit.at, data.free(fit.theta))
    fitted = model.replace(correlation=correlation_of(fit.theta).tolist())
    return dataclasses.replace(describe(summary, offset, recording.tally, "ml"), model=fitted)
