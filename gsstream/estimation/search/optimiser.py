"""A global search of a unit cube for the minimum of a simulated, and so noisy, cost."""

from collections.abc import Callable

import numpy as np

# The cost of a point, given a seed and the number of samples to simulate.
Cost = Callable[[np.ndarray, int, int], float]

_STARTS = 3
_SCAN, _POPULATION = 20, 6  # points for each dimension
_EARLY_GENERATIONS, _LATE_GENERATIONS = 5, 9
_FINALISTS = 4
_EARLY_SAMPLES, _LATE_SAMPLES, _JUDGING_SAMPLES = 2**17, 2**18, 2**20
_LEARNING_RATE = 0.5


def simulated_samples(dimensions: int) -> int:
    """How many samples `search` asks for in all."""
    if not dimensions:
        return 0
    early = _STARTS * (_SCAN + _POPULATION * _EARLY_GENERATIONS) * _EARLY_SAMPLES
    late = _POPULATION * _LATE_GENERATIONS * _LATE_SAMPLES
    return dimensions * (early + late) + (_STARTS + _FINALISTS) * _JUDGING_SAMPLES


def search(cost: Cost, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Descend from several separate regions, then go on from the most promising.

    The points of one generation share a seed, which makes their ranking fair. The next generation
    has another, so that no lucky draw is fitted.
    """
    from scipy.stats import qmc

    if not dimensions:
        return np.empty(0)

    def ranked(points: np.ndarray, samples: int) -> np.ndarray:
        seed = int(rng.integers(2**63))
        return np.argsort([cost(point, seed, samples) for point in points], kind="stable")

    def advance(descent: _Descent, samples: int) -> np.ndarray:
        points = descent.propose(rng)
        descent.follow(points[ranked(points, samples)])
        return descent.centre

    scan = qmc.Halton(dimensions, seed=rng).random(_STARTS * _SCAN * dimensions)
    descents = [_Descent(start) for start in _apart(scan[ranked(scan, _EARLY_SAMPLES)])]
    for descent in descents * _EARLY_GENERATIONS:
        advance(descent, _EARLY_SAMPLES)
    best = descents[ranked(np.array([d.centre for d in descents]), _JUDGING_SAMPLES)[0]]
    finalists = np.array([advance(best, _LATE_SAMPLES) for _ in range(_LATE_GENERATIONS)])
    finalists = finalists[-_FINALISTS:]
    return finalists[ranked(finalists, _JUDGING_SAMPLES)[0]]


def _apart(best_first: np.ndarray) -> list[np.ndarray]:
    """The best points that are not each other's neighbours."""
    starts: list[np.ndarray] = []
    for _ in range(_STARTS):
        starts.append(best_first[0])
        far = np.linalg.norm(best_first - starts[-1], axis=1) > 0.1 * best_first.shape[1]
        best_first = best_first[far] if far.any() else best_first
    return starts


class _Descent:
    """The cross-entropy method: a Gaussian cloud that follows the best third of its points."""

    def __init__(self, centre: np.ndarray) -> None:
        self.centre = centre
        self._spread = 0.12**2 * np.eye(len(centre))

    def propose(self, rng: np.random.Generator) -> np.ndarray:
        count = _POPULATION * len(self.centre)
        points = rng.multivariate_normal(self.centre, self._spread, count, method="cholesky")
        return 1 - np.abs(1 - points % 2)  # mirrored at the faces of the cube

    def follow(self, best_first: np.ndarray) -> None:
        count = len(best_first) // 3
        weights = np.log((count + 0.5) / np.arange(1, count + 1))
        weights /= weights.sum()
        # Measured from the old centre, the spread stays wide along a direction of progress.
        steps = best_first[:count] - self.centre
        self._spread += _LEARNING_RATE * (steps.T * weights @ steps - self._spread)
        self.centre = weights @ best_first[:count]
