"""One step of the GS recursion in every lane.

`window` has one row for each rail of each sample, oldest first; `step` counts its samples.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gsstream.noise.correlation import to_reflection
from gsstream.noise.gs.parameters import GSParameters
from gsstream.noise.gs.vector.elementary import log, root_expm1, rounded
from gsstream.noise.gs.vector.simd import (
    Memory,
    Variable,
    Vector,
    clip,
    fma,
    lanewise,
    repeat,
    sqrt,
    where,
)
from gsstream.noise.gs.vector.variates import draw_variates

# In units of gamma_s. Inside it, no sum of squares over the past can overflow a float64.
AMPLITUDE_LIMIT = 1e130


class Law(NamedTuple):
    """The constants of the law of a sample given `depth` past ones.

    Fields are numbers and arrays in Python, and `Vector` and `Memory` in a lanewise function.
    The kernel is specialised on the length of `rails` and on the dtype of `two_over_dof`, which
    is the precision of the elementary functions.
    """

    rails: tuple[int, ...]  # those that share one draw: the only one, or a pair
    width: Any  # the rails of all channels
    depth: Any
    reflection: Any
    error_weights: Any  # turn the squares of the backward prediction errors into q / α
    energy_weight: Any
    log_odds_at_zero: Any
    two_over_dof: Any
    gaussian_scale: Any
    student_scale: Any
    limit: Any

    @classmethod
    def of(cls, model: GSParameters, depth: int, dtype: np.dtype, channels: int = 1) -> "Law":
        rails = channels * (2 if dtype.kind == "c" else 1)
        reflection = to_reflection(model.correlation[: depth + 1])
        spread = 2 * model.alpha * model.gamma_s**2
        variances = spread * np.cumprod([1, *(1 - reflection**2)])
        dof, energy_weight = model.alpha + rails * depth, 1 / (4 * model.gamma_g**2)
        with np.errstate(divide="ignore"):
            log_odds = np.log(model.rho) - np.log1p(-model.rho)
        log_odds += math.lgamma(model.alpha / 2) - math.lgamma(dof / 2)
        log_odds += rails / 2 * np.log(variances[:-1] * energy_weight).sum()
        return cls(
            rails=(0,) if rails == 1 else (0, 1),
            width=rails,
            depth=depth,
            reflection=reflection,
            error_weights=1 / variances[:-1],
            energy_weight=energy_weight,
            log_odds_at_zero=float(log_odds),
            two_over_dof=np.finfo(dtype).dtype.type(2 / dof),
            gaussian_scale=2 * model.gamma_g,
            student_scale=math.sqrt(variances[-1]),
            limit=AMPLITUDE_LIMIT * model.gamma_s,
        )


@lanewise
def draw(draws: Memory, slot: Vector, law: Law, seed: Vector, starts: Memory, at: Vector) -> None:
    """Store the part of a sample that does not depend on the past, `at` samples into each lane."""
    rails = len(law.rails)
    index = (starts[0] + at).view(np.uint64)
    exponential, directions, logistic = draw_variates(seed, index, rails, law.two_over_dof.dtype)
    gaussian = sqrt(exponential).astype(np.float64) * law.gaussian_scale
    student = root_expm1(exponential * law.two_over_dof) * law.student_scale
    row = slot * (1 + 2 * rails)
    draws[row] = logistic.astype(np.float64) - law.log_odds_at_zero
    for rail, direction in enumerate(directions):
        draws[row + (1 + 2 * rail)] = gaussian * direction.astype(np.float64)
        draws[row + (2 + 2 * rail)] = student * direction.astype(np.float64)


@lanewise
def recall(window: Memory, step: Vector, errors: Memory, law: Law) -> None:
    """Only bring the lattice up to the sample before `step`."""
    _summarise_past(window, step, errors, law)


@lanewise
def advance(
    window: Memory, step: Vector, errors: Memory, law: Law, draws: Memory, slot: Vector
) -> None:
    """Compute sample `step` from those before it and from the draws in `slot`."""
    rails, precision = len(law.rails), law.two_over_dof.dtype
    predictions, spread, energy = _summarise_past(window, step, errors, law)
    row = slot * (1 + 2 * rails)
    # Student if logistic > log_odds_at_zero - weighted energy + (dof / 2) log(spread).
    threshold = fma(energy, law.energy_weight, draws[row]).astype(precision) * law.two_over_dof
    is_student = threshold > log(spread, precision)
    # Digits past the precision would only keep two lanes from becoming equal.
    scale = sqrt(rounded(spread, precision))
    for rail in range(rails):
        student = clip(fma(scale, draws[row + (2 + 2 * rail)], predictions[rail]), law.limit)
        window[step * rails + rail] = where(is_student, student, draws[row + (1 + 2 * rail)])


def _summarise_past(
    window: Memory, step: Vector, errors: Memory, law: Law
) -> tuple[list[Vector], Vector, Vector]:
    """The prediction of each rail, 1 + q / α, and the sum of squares of the past."""
    rails, q, energy = len(law.rails), Variable(law.limit.like(0)), Variable(law.limit.like(0))
    # One at a time, or the sums would not fit in the registers.
    predictions = [
        predict(window, step, errors, law, rail, rails, q, energy) for rail in range(rails)
    ]
    return predictions, q.now + 1, energy.now


def predict(
    window: Memory,
    step: Vector,
    errors: Memory,
    law: Law,
    row: Vector | int,
    rows: Vector | int,
    q: Variable,
    energy: Variable,
) -> Vector:
    """The prediction of one of the `rows` of a sample. It adds that row's share to the two sums.

    A lattice filter keeps the backward prediction errors of every order in `errors`. They are
    uncorrelated, so q is a weighted sum of their squares, and a sample costs O(p).
    """
    newest = (step - 1) * rows + row
    forward, backward = Variable(window[newest]), Variable(window[newest])
    prediction = Variable(law.limit.like(0))
    with repeat(law.depth) as lag:
        reflection, weight = law.reflection.item(lag), law.error_weights.item(lag)
        error, earlier = backward.now, errors[lag * rows + row]
        errors[lag * rows + row] = error
        backward.now = fma(-reflection, forward.now, earlier)
        forward.now = fma(-reflection, earlier, forward.now)
        prediction.now = fma(reflection, error, prediction.now)
        q.now = fma(weight * error, error, q.now)
        sample = window[newest - lag * rows]
        energy.now = fma(sample, sample, energy.now)
    return prediction.now
