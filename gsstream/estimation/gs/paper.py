"""Algorithm 1 of Qi and Wang, as a baseline: one step at a time, one pass over the data a step.

The order is the first lag under the threshold, not the one before. The three probes mix the top
and bottom eigenvectors of R, and are scaled to the data. The Gaussian density at the origin is
(2√π γg)⁻ᵖ. Each rail of complex data has the real law, so both serve as real sequences.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gsstream.estimation.gs.likelihood.score import complete_windows, density
from gsstream.estimation.gs.parameters import logit, toeplitz
from gsstream.measure.spans import HISTORY, Span
from gsstream.noise.correlation import MAX_ORDER, whitener
from gsstream.noise.gs.model import GSModel

Spans = Callable[[], Iterable[Span]]
Windows = Callable[[], Iterable[np.ndarray]]  # batches with a row for each window

THRESHOLD = 0.1  # the paper's T: R ends at the first lag whose correlation is under it
_ALPHAS = np.geomspace(0.25, 32, 57)  # eight to the octave, fine enough for a parabola to refine
_GAMMA_RANGE = 30.0  # The bisection looks this many times above and below the bulk's scale.


class NoSolution(Exception):
    """A step of the algorithm has no answer for these samples. The text says which."""


def fit_paper(spans: Spans, deviation: float, order: int | None) -> GSModel:
    """Run the algorithm on centred samples whose robust standard deviation is `deviation`."""
    correlation = sample_correlation(spans, order)
    if not (np.abs(correlation[1:]) >= THRESHOLD).any():
        raise NoSolution(f"no lag has a correlation of {THRESHOLD} or more, and it needs R ≠ I")

    def windows() -> Iterator[np.ndarray]:
        for span in spans():
            for block in complete_windows(span, len(correlation)):
                yield from block.transpose(0, 2, 1) / deviation

    probes = place_probes(correlation)
    ecf = _mean(np.cos(batch @ probes.T) for batch in windows())
    gamma_g, rho = solve_background(ecf, np.square(probes).sum(axis=1))
    gaussian = rho / (2 * math.sqrt(math.pi) * gamma_g) ** len(correlation)
    student = density_at_origin(windows, correlation) - gaussian
    if student <= 0:
        raise NoSolution("the Gaussian part alone exceeds the density at the origin, leaving no γs")
    alpha = search_alpha(windows, correlation, gamma_g, rho, student)
    gamma_s = impulse_scale(alpha, correlation, rho, student)
    model = GSModel(alpha=alpha, gamma_g=gamma_g, gamma_s=gamma_s, rho=rho, correlation=correlation)
    return model.scaled(deviation)


def sample_correlation(spans: Spans, order: int | None) -> list[float]:
    """The sample covariances over the variance, up to the first lag under the threshold."""
    mean = _mean(span.samples[:, span.depth > 0].T for span in spans())
    sums = np.zeros(order or MAX_ORDER)
    for span in spans():
        values = span.centred(mean).values
        for lag in range(len(sums)):
            earlier = values[:, HISTORY - lag : values.shape[1] - lag]
            sums[lag] += np.vdot(values[:, HISTORY:] * (span.depth > lag), earlier)
    row = sums / sums[0]
    weak = np.flatnonzero(np.abs(row) < THRESHOLD)
    return (row[: weak[0]] if order is None and len(weak) else row).tolist()


def place_probes(correlation: list[float]) -> np.ndarray:
    """Three rows t of equal tᵀRt, so that the Student term cancels, and of rising length."""
    values, vectors = np.linalg.eigh(toeplitz(np.array(correlation)))
    low, high = max(values[0], 1e-9), values[-1]
    # For a background of unit variance, γg²‖t‖² is then 1 at the middle probe.
    size = 2 * math.sqrt(low * high)
    share = np.array([0, 1 / (1 + math.sqrt(high / low)), 1])
    top, bottom = np.sqrt(size * (1 - share) / high), np.sqrt(size * share / low)
    return np.outer(top, vectors[:, -1]) + np.outer(bottom, vectors[:, 0])


def solve_background(ecf: np.ndarray, squares: np.ndarray) -> tuple[float, float]:
    """γg by bisection on the ratio of the ECF's two differences, then ρ from one of them."""
    from scipy import optimize

    def mismatch(log_gamma: float) -> float:
        first, second = np.exp(2 * log_gamma) * np.diff(squares)
        return np.expm1(-second) * math.exp(-first) / np.expm1(-first) - ratio

    first_step, second_step = np.diff(ecf)
    ratio = second_step / first_step if first_step else math.inf
    ends = (-math.log(_GAMMA_RANGE), math.log(_GAMMA_RANGE))
    if not mismatch(ends[0]) > 0 > mismatch(ends[1]):
        raise NoSolution("no Gaussian background explains the three probes, leaving no γg or ρ")
    gamma = math.exp(optimize.bisect(mismatch, *ends))
    rho = float(second_step / np.diff(np.exp(-(gamma**2) * squares))[1])
    if not 0 < rho < 1:
        raise NoSolution(f"the three probes give ρ = {rho:.3g}, which is not between 0 and 1")
    return gamma, rho


def density_at_origin(windows: Windows, row: list[float]) -> float:
    """A Gaussian kernel estimate. The paper leaves its width open: this is Silverman's rule."""
    order, count = len(row), sum(len(batch) for batch in windows())
    scale = math.exp(_log_det(row) / (2 * order))
    width = scale * (4 / ((order + 2) * count)) ** (1 / (order + 4))
    kernels = (np.exp(-np.square(batch / width).sum(axis=1) / 2) for batch in windows())
    return float(_mean(kernels)) / (math.sqrt(2 * math.pi) * width) ** order


def impulse_scale(alpha: float, row: list[float], rho: float, student: float) -> float:
    """The γs with which the Student part adds `student` to the density at the origin."""
    order = len(row)
    log_peak = math.lgamma((alpha + order) / 2) - math.lgamma(alpha / 2) - _log_det(row) / 2
    width = math.exp((log_peak + math.log((1 - rho) / student)) / order)
    return width / math.sqrt(2 * math.pi * alpha)


def search_alpha(
    windows: Windows, row: list[float], gamma_g: float, rho: float, student: float
) -> float:
    """The α of the greatest window likelihood on a grid, refined by a parabola.

    For each α, γs is the one that keeps the Student part's density at the origin at `student`.
    """
    scales = [impulse_scale(alpha, row, rho, student) for alpha in _ALPHAS]
    whiten, log_det, totals = whitener(row), _log_det(row), np.zeros(len(_ALPHAS))
    for batch in windows():
        energy, q = (np.square(x).sum(axis=1) / 2 for x in (batch / gamma_g, batch @ whiten.T))
        for k, (alpha, gamma_s) in enumerate(zip(_ALPHAS, scales, strict=True)):
            theta = np.append(np.log([alpha, gamma_g, gamma_s]), logit(rho))
            totals[k] += density(theta, len(row), log_det, energy, q / gamma_s**2).log_density.sum()
    best = int(np.argmax(totals))
    if best in (0, len(_ALPHAS) - 1):
        return float(_ALPHAS[best])
    left, middle, right = totals[best - 1 : best + 2]
    shift = (left - right) / (2 * (left - 2 * middle + right))
    return float(_ALPHAS[best] * (_ALPHAS[1] / _ALPHAS[0]) ** shift)


def _mean(batches: Iterable[np.ndarray]) -> np.ndarray:
    total, count = np.zeros(()), 0
    for batch in batches:
        total, count = total + batch.sum(axis=0), count + len(batch)
    return total / count


def _log_det(row: list[float]) -> float:
    return -2 * float(np.log(np.diag(whitener(row))).sum())
