"""The mean cluster length of a GS model, and the lag-1 correlation that gives a wanted one.

A burst starts where one sample is above the threshold and the one before is not. Burst rate and
mean length therefore follow from the laws of one and two samples, with no simulation.
"""

import math
from functools import cache

import numpy as np

from gsstream.noise.gs.model import GSModel

_STRONGEST = 0.999  # At a correlation of 1, R would be singular.
_NODES = 96  # on each axis of the midpoint rule; its error is far below that of any count of bursts


def mean_cluster_length(model: GSModel, threshold: float, is_complex: bool) -> float:
    """The mean ICL, P(one sample above) / P(one above and its predecessor not), in samples."""
    single = float(model.marginal.exceedance(threshold, is_complex=is_complex))
    if model.order == 1 or single == 0:
        return 1 / max(1 - single, 1e-15)
    gaussian = float(model.replace(rho=1).marginal.exceedance(threshold, is_complex=is_complex))
    both = model.rho * gaussian**2 + (1 - model.rho) * _student_pair(model, threshold, is_complex)
    return 1 / max(1 - both / single, 1e-15)


def correlation_for_length(
    model: GSModel, threshold: float, length: float, is_complex: bool
) -> float:
    """The lag-1 correlation, 0 or more, whose mean cluster length is nearest to `length`."""
    from scipy import optimize

    def excess(correlation: float) -> float:
        pair = model.replace(correlation=[1, correlation])
        return mean_cluster_length(pair, threshold, is_complex) - length

    if excess(0) >= 0:
        return 0.0
    if excess(_STRONGEST) <= 0:
        return _STRONGEST
    return float(optimize.brentq(excess, 0, _STRONGEST, xtol=1e-6))


def _student_pair(model: GSModel, threshold: float, is_complex: bool) -> float:
    """P(two neighbours of the Student part are both above the threshold).

    Whitened, the pair is a radius times a uniform direction. The smaller of its two powers is the
    squared radius times (1 + c·along - √(1 - c²)·across) / 2, where c is the correlation.
    """
    along, across = _directions(is_complex)
    c = abs(model.correlation[1])
    smaller = (1 + c * along - math.sqrt(1 - c * c) * across) / 2
    y = (threshold / model.gamma_s) ** 2 / (2 * model.alpha * np.maximum(smaller, 1e-30))
    beyond = np.exp(-model.alpha / 2 * np.log1p(y))
    if is_complex:  # The radius has four dimensions, not two.
        beyond *= 1 + model.alpha / 2 * y / (1 + y)
    return float(beyond.mean())


@cache
def _directions(is_complex: bool) -> tuple[np.ndarray, np.ndarray]:
    """Two coordinates of evenly spread points: on a circle if real, on a sphere if complex."""
    if not is_complex:
        angle = (np.arange(_NODES**2 // 4) + 0.5) * 4 * math.pi / _NODES**2
        return np.cos(angle), np.sin(angle)
    middles = (np.arange(_NODES) + 0.5) / _NODES
    across, angle = np.meshgrid(middles, math.pi * middles)
    return np.sqrt(1 - across**2) * np.cos(angle), across
