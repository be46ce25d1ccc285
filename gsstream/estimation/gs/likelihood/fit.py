"""Maximum likelihood over a whole recording, in passes that each need bounded memory."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np

from gsstream.estimation.gs.likelihood.newton import Data
from gsstream.estimation.gs.likelihood.orders import profile
from gsstream.estimation.gs.likelihood.selection import (
    best_fit,
    climb_orders,
    fit_from,
    highest_order,
)
from gsstream.estimation.gs.parameters import (
    check_order,
    correlation_of,
    feasible,
    free_parameters,
    from_model,
)
from gsstream.estimation.gs.report import describe, no_estimate
from gsstream.estimation.gs.summary import Summary
from gsstream.estimation.result import Estimate
from gsstream.measure.recording import Recording
from gsstream.measure.spans import Span
from gsstream.noise.gs.model import GSModel


def refusal(recording: Recording, order: int | None, method: str = "ml") -> Estimate | None:
    """The statement for silence, a constant or too few samples; None if there can be a fit."""
    if len(recording.excerpt.depth) and highest_order(recording.excerpt) >= (order or 1):
        return None
    return no_estimate(recording.cutter, order, method)


def data_of(
    recording: Recording, offset: np.ndarray, floor: float, hold_scalars: bool = False
) -> Data:
    """All the samples of a recording, centred, for the optimiser."""

    def spans() -> Iterator[Span]:
        return (span.centred(offset) for span in recording.spans())

    return Data(spans, len(offset), floor, hold_scalars)


def fit_ml(recording: Recording, order: int | None = None) -> Estimate:
    """Maximise the sequence likelihood of all the samples of a recording."""
    order = check_order(order)
    if refused := refusal(recording, order):
        return refused
    excerpt, tally = recording.excerpt, recording.tally
    fit, offset, _ = best_fit(excerpt, order, whole=partial(data_of, recording))
    summary = Summary.of_maximum(fit.theta, fit.at, free_parameters(fit.theta))
    return describe(summary, offset, tally, "ml")


def fit_correlation(recording: Recording, model: GSModel, order: int | None = None) -> Estimate:
    """Maximise the likelihood over R alone, holding the α, γg, γs and ρ of `model`.

    The search starts from the R of `model`. With `order` None, the order is chosen too.
    """
    order = check_order(order)
    if refused := refusal(recording, order):
        return refused
    excerpt, tally = recording.excerpt, recording.tally
    offset, _ = excerpt.median_and_floor()
    data = data_of(recording, offset, min(model.gamma_g, model.gamma_s), hold_scalars=True)
    theta, highest = feasible(from_model(model)), order or highest_order(excerpt)
    start = profile([excerpt.centred(offset)], theta, max(order or 1, model.order))
    fit = fit_from(data, start.model(order or min(model.order, highest)), highest)
    if order is None:
        fit = climb_orders(data, fit, highest)
    summary = Summary.of_maximum(fit.theta, fit.at, data.free(fit.theta))
    fitted = model.replace(correlation=correlation_of(fit.theta).tolist())
    return dataclasses.replace(describe(summary, offset, tally, "ml"), model=fitted)
