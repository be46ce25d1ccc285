"""A quick check that samples are still white Gaussian noise, whatever their level."""

import math

import numpy as np

from gsstream.measure.spans import Span

_MAX_Z_SCORE = 5.0  # Chance passes it a few times in a million spans, at the cost of a refit.
_KURTOSIS_ALLOWANCE = 1.2  # The sample kurtosis is skewed, so it passes a normal limit too often.
_BLOCK = 8  # samples whose power is taken together: short, so that a brief burst fills several


def is_white_gaussian(span: Span) -> bool:
    """False on a sign of impulses, of colour, or of stretches that are louder or quieter."""
    x = span.samples[:, : len(span.depth) // _BLOCK * _BLOCK]
    squares = x * x
    power = squares.mean()
    if not power > 0:
        return False
    squares /= power
    # Each of the three statistics is standard normal on white Gaussian noise.
    kurtosis = (np.vdot(squares, squares) / x.size - 3) / math.sqrt(24 / x.size)
    lagged = [np.einsum("rn,rn", x[:, lag:], x[:, :-lag]) / power for lag in (1, 2)]
    blocks = (squares.reshape(len(x), -1, _BLOCK) @ np.ones(_BLOCK)).sum(axis=0)
    # The logarithm responds to quiet stretches as well as to loud ones.
    levels = np.log(blocks + 1e-3)
    levels -= levels.mean()
    persistence = levels[1:] @ levels[:-1] / max(levels @ levels, 1e-300) * math.sqrt(len(levels))
    colour = np.abs(lagged).max() / math.sqrt(x.size)
    return bool(max(abs(kurtosis) / _KURTOSIS_ALLOWANCE, colour, persistence) < _MAX_Z_SCORE)
