"""The search, on receivers whose error rates are drawn from known curves."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from gsstream.errors import InputError
from gsstream.studies.margin.crossing import FINEST_STEP, find_crossing


def bpsk(ebn0_db):
    return stats.norm.sf(np.sqrt(2 * 10 ** (ebn0_db / 10)))


def search(curve, chances, target, seed=0, most_runs=200):
    random, runs = np.random.default_rng(seed), {}

    def measure(wanted):
        for level, count in wanted.items():
            assert level % FINEST_STEP == 0
            new = count - len(runs.setdefault(level, []))
            runs[level] += (
                list(random.binomial(chances, curve(level), new) / chances) if new else []
            )
        return dict(runs)

    crossing = find_crossing(measure, target, 0.1, most_runs)
    assert sum(map(len, runs.values())) <= most_runs
    return crossing


@pytest.mark.parametrize(
    ("curve", "chances", "target", "widest"),
    [
        (bpsk, 100_000, 1e-3, 0.2),
        (lambda x: 0.5 / (1 + 10 ** (0.06 * x)), 5000, 1e-3, 3),  # heavy tails
        (lambda x: 0.2 * special.expit(-12 * (x - 2)), 2000, 1e-3, 0.2),  # a strong code
        (lambda x: special.expit(-2 * (x - 5)), 1, 0.1, 3),  # one frame a run
        (lambda x: special.expit(-3000 * (x - 5)), 1, 0.5, 0.2),  # a cliff
        (lambda x: bpsk(x) * (x > -2), 100_000, 1e-2, 0.2),  # silent once it has lost lock
    ],
)
def test_the_interval_holds_the_true_level(curve, chances, target, widest):
    level, misses = optimize.brentq(lambda x: curve(x) - target, 0, 100), 0
    for seed, shift in enumerate(np.linspace(-2, 2, 8) + 0.013):
        found = search(lambda x: curve(x - shift), chances, target, seed)  # noqa: B023
        assert found.high - found.low <= widest
        assert abs(found.level - level - shift) < widest
        misses += not found.low <= level + shift <= found.high
    assert misses <= 1  # A 95 % interval does this well in 94 % of such sets.


@pytest.mark.parametrize(
    ("rate", "expected"), [(0.25, "never falls to the target"), (0, "never reaches the target")]
)
def test_a_target_out_of_reach_is_explained(rate, expected):
    with pytest.raises(InputError, match=expected):
        search(lambda x: rate, 10_000, 1e-3, most_runs=40)
