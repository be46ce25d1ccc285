"""Recognises the one kind of lasting change that a stationary GS stream makes by itself.

When bursts are far louder than the background and the order is high, the chain stays in either
part for millions of samples. That looks like a step, from pure background to pure burst or back.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gsstream.estimation.gs.goodness import is_rejected
from gsstream.estimation.gs.likelihood.newton import Data, maximise
from gsstream.estimation.gs.likelihood.order_profile import profile
from gsstream.estimation.gs.likelihood.selection import ROUGH_TOLERANCE, highest_order
from gsstream.estimation.gs.parameters import CERTAIN, feasible, to_model
from gsstream.estimation.gs.screening import extended
from gsstream.estimation.gs.whiteness import is_white_gaussian
from gsstream.measure.recording import Recording
from gsstream.measure.spans import Span
from gsstream.noise.gs.arrays import rails
from gsstream.noise.gs.density import next_sample_law
from gsstream.noise.gs.model import GSModel
from gsstream.noise.parameters import SCALE_RANGE

_SAMPLES = 8192  # of the burst: few enough for a fit that does not hold up a live stream
# The chance at each sample of leaving the background. Below it, a spell fills the alarm's blocks.
_MOST_CHANCE_OF_LEAVING = 1e-3


def are_background_and_burst(quiet: np.ndarray, loud: np.ndarray) -> bool:
    """Whether one GS model would give long spells of both these runs of samples."""
    quiet = quiet - quiet.mean()
    gamma_g = math.sqrt(np.var(quiet) / (2 * rails(quiet)))
    if not SCALE_RANGE[0] < gamma_g < SCALE_RANGE[1] or not is_white_gaussian(_span(quiet)):
        return False
    if (burst := _as_pure_burst(_span(loud[-_SAMPLES:]))) is None or burst.order == 1:
        return False
    both = burst.replace(gamma_g=gamma_g, rho=0.5)
    odds = next_sample_law(both, sliding_window_view(quiet, both.order - 1)).log_odds
    return bool(np.exp(-np.logaddexp(0, odds)).mean() < _MOST_CHANCE_OF_LEAVING)


def _span(x: np.ndarray) -> Span:
    return Recording(lambda: [x]).excerpt


def _as_pure_burst(span: Span) -> GSModel | None:
    """The GS model with ρ = 0 that the samples follow, if they follow one."""
    if not highest_order(span):
        return None
    offset, floor = span.median_and_floor()
    centred = span.centred(offset)
    start = feasible(np.r_[np.log([2, centred.spread(), centred.spread()]), -CERTAIN], floor)
    theta = profile([centred], start, 2).model(2)
    theta, _ = maximise(Data.of(centred, floor), theta, passes=4, tolerance=ROUGH_TOLERANCE)
    model = to_model(extended(centred, theta, None)[0])
    return None if is_rejected(model, centred.to_array()) else model
