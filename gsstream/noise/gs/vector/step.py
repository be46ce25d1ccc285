"""One step of the GS recursion in every lane.

`window` has one row for each rail of each sample, oldest first; `step` counts its samples.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gsstream.noise.correlation import to_reflection
from gsstream.noise.gs.parameters import GSParameters
from gsstream.noise.gs.vector.elementary import Scaled, log, root, root_expm1
from gsstream.noise.gs.vector.simd import (
    Memory,
    Variable,
    Vector,
    clip,
    fma,
    repeat,
    sqrt,
    when,
    where,
)
from gsstream.noise.gs.vector.variates import Variates, direction, logistic

# In units of gamma_s. Inside it, no sum of squares over the past can overflow a float64.
AMPLITUDE_LIMIT = 1e130
# With more, the chain remembers so long that lanes which start from a guess would seldom meet.
MOST_RAILS_IN_A_LANE = 4


class Law(NamedTuple):
    """The constants of the law of a sample given `depth` past ones.

    Fields are numbers and arrays in Python, and `Vector` and `Memory` in a lanewise function.
    The kernel is specialised on the length of `rails` and on the dtype of `two_over_dof`, which
    is the precision of the elementary functions.
    """

    rails: tuple[int, ...]  # those that one lane computes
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
        reflection, residuals = _lattice(tuple(model.correlation))
        variances = 2 * model.alpha * model.gamma_s**2 * residuals[: depth + 1]
        dof, energy_weight = model.alpha + rails * depth, 1 / (4 * model.gamma_g**2)
        log_odds = _log(model.rho) - _log(1 - model.rho)
        log_odds += math.lgamma(model.alpha / 2) - math.lgamma(dof / 2)
        log_odds += rails / 2 * np.log(variances[:-1] * energy_weight).sum()
        return cls(
            rails=tuple(range(rails if rails <= MOST_RAILS_IN_A_LANE else 1)),
            width=rails,
            depth=depth,
            reflection=reflection[:depth],
            error_weights=1 / variances[:-1],
            energy_weight=energy_weight,
            log_odds_at_zero=float(log_odds),
            two_over_dof=np.finfo(dtype).dtype.type(2 / dof),
            gaussian_scale=2 * model.gamma_g,
            student_scale=math.sqrt(variances[-1]),
            limit=AMPLITUDE_LIMIT * model.gamma_s,
        )


@functools.lru_cache(maxsize=16)
def _lattice(correlation: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The reflection coefficients, and the share of the variance that is left at each depth."""
    reflection = to_reflection(correlation)
    return reflection, np.cumprod([1, *(1 - reflection**2)])


def _log(x: float) -> float:
    return math.log(x) if x else -math.inf


def advance(
    window: Memory, step: Vector, errors: Memory, law: Law, pairs: list[Variates], slot: Vector
) -> None:
    """Compute sample `step` from those before it, and from `slot` of each pair's variates."""
    rails, precision = len(law.rails), law.two_over_dof.dtype
    has_background = law.log_odds_at_zero > -math.inf
    # First what does not depend on the past: the processor does it while the last step finishes.
    exponentials = [pair.exponential[slot] for pair in pairs]
    directions = [direction(pairs[n // 2].angle[slot], n % 2, precision) for n in range(rails)]
    students = [root_expm1(exponentials[0] * law.two_over_dof)]
    if len(pairs) == 2:
        # Given the first pair, the second is Student again, with 2 more dof and a larger scale.
        radius = root_expm1(exponentials[1] * (law.two_over_dof / (law.two_over_dof + 1)))
        students.append(radius.times(growth_from(students[0])))
    choice, *gaussians = (Variable(law.two_over_dof.like(0)) for _ in range(1 + len(pairs)))
    with when(has_background):
        choice.now = logistic(pairs[0].choice[slot], precision)
        for gaussian, exponential in zip(gaussians, exponentials, strict=True):
            gaussian.now = sqrt(exponential)

    predictions, spread, energy = summarise_past(window, step, errors, law)
    # The root has no digits past the precision, which would only keep two lanes from meeting.
    students = [student.times(root(spread, precision)) for student in students]
    radii = [Variable(student.mantissa) for student in students]
    units = [Variable(student.power * law.student_scale) for student in students]
    centres = [Variable(prediction) for prediction in predictions]
    with when(has_background):
        # Student if logistic > log_odds_at_zero - weighted energy + (dof / 2) log(spread).
        threshold = fma(energy, law.energy_weight, -law.log_odds_at_zero).astype(precision)
        is_student = (threshold + choice.now) * law.two_over_dof > log(spread, precision)
        for length, unit, gaussian in zip(radii, units, gaussians, strict=True):
            length.now = where(is_student, length.now, gaussian.now)
            unit.now = where(is_student, unit.now, law.gaussian_scale)
        for centre in centres:
            centre.now = where(is_student, centre.now, 0)
    for n, centre in enumerate(centres):
        offset = (radii[n // 2].now * directions[n]).astype(np.float64)
        window[step * rails + n] = clip(fma(offset, units[n // 2].now, centre.now), law.limit)


def growth_from(radius: Scaled) -> Scaled:
    """The factor by which a Student pair of this radius widens the pairs after it."""
    return root(fma(radius.value, radius.value, 1), radius.mantissa.dtype)


def summarise_past(
    window: Memory, step: Vector, errors: Memory, law: Law
) -> tuple[list[Vector], Vector, Vector]:
    """The prediction of each rail, 1 + q / α, and the sum of squares of the past."""
    rails, spread, energy = len(law.rails), Variable(law.limit.like(1)), Variable(law.limit.like(0))
    # One at a time, or the sums would not fit in the registers.
    predictions = [
        predict(window, step, errors, law, rail, rails, spread, energy) for rail in range(rails)
    ]
    return predictions, spread.now, energy.now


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
