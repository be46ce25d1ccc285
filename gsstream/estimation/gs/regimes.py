"""Recognises the one kind of lasting change that a stationary GS stream makes by itself.

When bursts are far louder than the background and the order is high, the chain stays in either
part for millions of samples. That looks like a step, from pure background to pure burst or back.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gsstream.estimation.gs.goodness import is_rejected
from gsstream.estimation.gs.likelihood.fit import fit_ml
from gsstream.measure.recording import Recording
from gsstream.noise.gs.arrays import rails
from gsstream.noise.gs.density import next_sample_law
from gsstream.noise.gs.model import GSModel
from gsstream.noise.parameters import SCALE_RANGE

_MOST_RHO_OF_A_BURST = 0.02  # Sampling error lets a stretch of pure burst seem to have this much.
# The chance at each sample of leaving the background. Below it, a spell fills the alarm's blocks.
_MOST_CHANCE_OF_LEAVING = 1e-3


def are_background_and_burst(quiet: np.ndarray, loud: np.ndarray) -> bool:
    """Whether one GS model would give long spells of both these runs of samples."""
    quiet = quiet - quiet.mean()
    gamma_g = math.sqrt(np.var(quiet) / (2 * rails(quiet)))
    if not SCALE_RANGE[0] < gamma_g < SCALE_RANGE[1]:
        return False
    if is_rejected(GSModel(alpha=2, gamma_g=gamma_g, gamma_s=gamma_g, rho=1), quiet):
        return False
    burst = fit_ml(Recording(lambda: [loud]))
    if burst.model is None or burst.model.rho > _MOST_RHO_OF_A_BURST or burst.model.order == 1:
        return False
    both = burst.model.replace(gamma_g=gamma_g, rho=0.5)
    odds = next_sample_law(both, sliding_window_view(quiet, both.order - 1)).log_odds
    return bool(np.exp(-np.logaddexp(0, odds)).mean() < _MOST_CHANCE_OF_LEAVING)
