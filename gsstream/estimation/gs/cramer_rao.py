"""The Cramér-Rao bound."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.estimation.gs.likelihood.fit import data_of, refusal
from gsstream.estimation.gs.likelihood.newton import inverse
from gsstream.estimation.gs.likelihood.score import SequenceLaw
from gsstream.estimation.gs.parameters import free_parameters, from_model
from gsstream.estimation.gs.report import standard_errors
from gsstream.measure.recording import Recording
from gsstream.measure.samples import as_stream_samples
from gsstream.noise.gs.model import GSModel
from gsstream.validation import positive_number


def cramer_rao(model: GSModel, samples: ArrayLike, count: int | None = None) -> dict[str, Any]:
    """The least standard deviation that an unbiased estimate from `count` samples can have.

    The Fisher information is taken as the mean outer product of the score over `samples`.

    Parameters
    ----------
    model : GSModel
        The true model.
    samples : array_like
        Noise simulated from `model`, real or complex. A longer run gives a more exact bound.
    count : int, optional
        The number of samples that the bound is for. The default is the length of `samples`.

    Returns
    -------
    dict
        A bound for each parameter, laid out as `Estimate.stderr`. At ρ = 0 and 1, ρ and the
        parameters of the missing part are None, and the rest are bounds for when ρ is known.

    Raises
    ------
    InputError
        If there are too few usable samples, or `count` is not positive.

    Examples
    --------
    >>> model = GSModel(alpha=2, gamma_g=1, gamma_s=1, rho=1)
    >>> x = np.random.default_rng(1).normal(scale=2**0.5, size=200_000)
    >>> round(cramer_rao(model, x, count=5000)["gamma_g"], 3)  # γg / √(2 count)
    0.01
    """
    x = as_stream_samples(samples)
    recording = Recording(lambda: [x])
    if refused := refusal(recording, model.order):
        raise InputError(refused.warnings[0])
    theta = from_model(model)
    data = data_of(recording, np.zeros(1 + np.iscomplexobj(x)), 0)
    law, outer, scored = SequenceLaw(theta, data.rails), np.zeros((len(theta), len(theta))), 0
    for span in data.spans():
        for _, score in law.score(span):
            outer += score @ score.T
            scored += score.shape[1]
    share = positive_number("count", len(x) if count is None else count) / scored
    return standard_errors(model, inverse(outer, free_parameters(theta)) / share)
