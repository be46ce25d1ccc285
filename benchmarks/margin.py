"""How often the interval of `gsstream margin` holds the true level: python -m benchmarks.margin

The receivers are simulated. Each run's count of errors is drawn from a known curve, which every
search shifts by another fraction of a dB.
"""

import sys

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from gsstream.errors import InputError
from gsstream.studies.margin.crossing import find_crossing

SEARCHES = 400


def bpsk(level):
    return ndtr(-np.sqrt(2 * 10 ** (level / 10)))


def floored(floor):
    return lambda level: floor + (1 - 2 * floor) * bpsk(level)


def heavy_tails(level):
    return 0.5 / (1 + 10 ** (0.06 * level))


def rayleigh(level):
    return 0.5 - 0.5 / np.sqrt(1 + 10 ** (-level / 10))


def independent(curve, bits):
    return curve, lambda random, level: random.binomial(bits, curve(level)) / bits


def bursty(curve, bits, length):
    """Errors come in bursts of a geometric length."""

    def draw(random, level):
        bursts = random.poisson(bits * curve(level) / length)
        return min((bursts and bursts + random.negative_binomial(bursts, 1 / length)) / bits, 1)

    return curve, draw


def faded(bits, fades):
    """Each run meets so many independent Rayleigh fades."""

    def draw(random, level):
        levels = level + 10 * np.log10(random.exponential(size=fades))
        return random.binomial(bits, bpsk(levels).mean()) / bits

    return rayleigh, draw


CASES = {
    "BPSK, 1e-1, 1k bits": (1e-1, independent(bpsk, 1000)),
    "BPSK, 1e-2, 2k bits": (1e-2, independent(bpsk, 2000)),
    "BPSK, 1e-2, 100k bits": (1e-2, independent(bpsk, 100_000)),
    "BPSK, 1e-3, 2k bits": (1e-3, independent(bpsk, 2000)),
    "BPSK, 1e-3, 20k bits": (1e-3, independent(bpsk, 20_000)),
    "BPSK, 1e-3, 1M bits": (1e-3, independent(bpsk, 10**6)),
    "BPSK, 1e-5, 1M bits": (1e-5, independent(bpsk, 10**6)),
    "floor at 0.5 of 1e-3, 20k bits": (1e-3, independent(floored(5e-4), 20_000)),
    "floor at 0.8 of 1e-3, 20k bits": (1e-3, independent(floored(8e-4), 20_000)),
    "floor at 0.9 of 1e-2, 100k bits": (1e-2, independent(floored(9e-3), 100_000)),
    "heavy tails, bursts of 20, 1e-3, 100k bits": (1e-3, bursty(heavy_tails, 100_000, 20)),
    "strong code, 1e-3, 2k bits": (1e-3, independent(lambda x: 0.2 * expit(24 - 12 * x), 2000)),
    "one frame a run, 1e-1": (1e-1, independent(lambda x: expit(10 - 2 * x), 1)),
    "10 fades a run, 1e-2, 20k bits": (1e-2, faded(20_000, 10)),
}


def search(draw, target, seed, shift, tolerance=0.1, most_runs=200, start=None):
    random, rates = np.random.default_rng(seed), {}

    def measure(wanted):
        for level, count in wanted.items():
            made = rates.setdefault(level, [])
            made += [draw(random, level - shift) for _ in range(count - len(made))]
        return dict(rates)

    return find_crossing(measure, target, tolerance, most_runs, start)


def coverage(name, searches=SEARCHES, first_seed=0, **settings):
    """The share of intervals that hold the truth, and the figures of those searches."""
    target, (curve, draw) = CASES[name]
    truth, rows = brentq(lambda level: curve(level) - target, -20, 100), []
    for seed in range(first_seed, first_seed + searches):
        shift = 4 * (seed * 0.618034 % 1)
        try:
            found = search(draw, target, seed, shift, **settings)
        except InputError:
            continue
        low = -np.inf if found.low is None else found.low
        high = np.inf if found.high is None else found.high
        runs = sum(map(len, found.rates.values()))
        error = abs(found.value - truth - shift)
        rows.append((low <= truth + shift <= high, (high - low) / 2, error, runs))
    held, widths, errors, runs = np.transpose(rows)
    return {
        "held": held.sum() / searches,
        "half width": np.median(widths),
        "unbounded": np.isinf(widths).mean(),
        "worst error": errors.max(),
        "runs": np.median(runs),
    }


def main(searches=SEARCHES):
    for settings in ({}, {"tolerance": 0.5, "most_runs": 40}):
        print(settings or "the defaults")
        for name in CASES:
            figures = coverage(name, searches, **settings).items()
            print(f"  {name:44}", *(f"{key} {value:<6.3g}" for key, value in figures), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
