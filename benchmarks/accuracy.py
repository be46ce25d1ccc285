"""Each estimator's error over the Cramér-Rao bound, on the paper's grid and away from it.

python -m benchmarks.accuracy [--part grid|off-grid] [--rounds N] [--methods ...] [--only TEXT]

Every method sees the same seeded samples and chooses the order itself. Prints Markdown.
"""

import argparse
import itertools
import zlib
from typing import NamedTuple

import numpy as np

from gsstream.estimation.gs.cramer_rao import cramer_rao
from gsstream.estimation.gs.likelihood.fit import fit_ml
from gsstream.estimation.gs.parameters import correlation_of, from_model, with_order
from gsstream.measure.recording import Recording
from gsstream.monitor.faces import OnlineEstimator
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.gs.model import GSModel
from gsstream.studies.fit import fit

SCALARS = ("alpha", "gamma_g", "gamma_s", "rho")
COLUMNS = ("α", "γg", "γs", "ρ", "R")
BOUND_SAMPLES = 2_000_000
P2, P5 = [1, 0.7], [1, 0.8, 0.6, 0.4, 0.2]
BASE = GSModel(alpha=1.2, gamma_g=2, gamma_s=2, rho=0.5, correlation=P5)


class Case(NamedTuple):
    model: GSModel
    samples: int = 100_000
    dtype: str = "float32"


GRID = {
    f"p {len(row)}, α {alpha}, ρ {rho}": Case(BASE.replace(alpha=alpha, rho=rho, correlation=row))
    for row, alpha, rho in itertools.product((P2, P5), (1.2, 1.8), (0.2, 0.5, 0.8))
}
OFF_GRID = {
    "R 1, -0.6, 0.2": Case(BASE.replace(correlation=[1, -0.6, 0.2])),
    "γs/γg 0.3": Case(BASE.replace(gamma_s=0.6)),
    "γs/γg 100, p 2": Case(BASE.replace(gamma_s=200, correlation=P2)),
    "ρ 0.99": Case(BASE.replace(rho=0.99)),
    "α 0.7": Case(BASE.replace(alpha=0.7)),
    "α 5": Case(BASE.replace(alpha=5)),
    "p 1": Case(BASE.replace(correlation=[1])),
    "p 16": Case(BASE.replace(correlation=0.6 ** np.arange(16))),
    "complex": Case(BASE, dtype="complex64"),
    "500,000 samples, p 2": Case(BASE.replace(correlation=P2), samples=500_000),
}
PARTS = {"grid": (GRID, 50), "off-grid": (OFF_GRID, 20)}


def online(method):
    def estimate(x):
        estimator = OnlineEstimator(method=method)
        estimator.update(x)
        return estimator.estimate()

    return estimate


METHODS = {
    "batch ml": lambda x: fit_ml(Recording(lambda: [x])),
    "online ml": online("ml"),
    "ecf": online("ecf"),
    "online auto": online("auto"),
    "paper": lambda x: fit(x, method="paper"),
}


class Score(NamedTuple):
    ratios: np.ndarray  # RMSE over the bound, for the four scalars and each lag
    right_order: np.ndarray  # for each round
    covered: np.ndarray  # by round and parameter: 1, 0, or NaN where no interval was given
    unanswered: int

    @property
    def by_parameter(self):
        """R counts once, as the root mean square over its lags."""
        lags = self.ratios[len(SCALARS) :]
        return np.r_[self.ratios[: len(SCALARS)], [np.sqrt(np.mean(lags**2))] if len(lags) else []]


def flat(table, order):
    """The scalars and then lags 1 to order - 1, with NaN for what is missing."""
    lags = [*(table["correlation"] or [None])[1:], *[None] * order][: order - 1]
    return np.array([*(table[name] for name in SCALARS), *lags], dtype=float)


def values(model, order):
    """A model of too low an order gives the later lags that its predictor implies."""
    row = correlation_of(with_order(from_model(model), order))
    return flat(model.to_dict() | {"correlation": list(row)}, order)


def score(estimates, truth, bound):
    order, answered = truth.order, [estimate for estimate in estimates if estimate.model]
    shape = (len(answered), len(bound))
    errors = np.reshape([values(e.model, order) for e in answered], shape) - values(truth, order)
    stderr = np.reshape([flat(e.stderr, order) for e in answered], shape)
    return Score(
        np.sqrt(np.mean(errors**2, axis=0)) / bound if answered else np.full(len(bound), np.nan),
        np.array([bool(e.model) and e.model.order == order for e in estimates]),
        np.where(np.isnan(stderr), np.nan, np.abs(errors) <= 1.96 * stderr),
        len(estimates) - len(answered),
    )


def run_case(name, case, rounds, methods):
    def noise(round_number, count):
        seed = zlib.crc32(name.encode()) << 16 | round_number
        return NoiseGenerator(case.model, seed=seed, dtype=case.dtype).generate(count)

    bound = flat(cramer_rao(case.model, noise(0, BOUND_SAMPLES), case.samples), case.model.order)
    estimates = {method: [] for method in methods}
    for round_number in range(1, rounds + 1):
        x = noise(round_number, case.samples)
        for method in methods:
            estimates[method].append(METHODS[method](x))
    return {method: score(found, case.model, bound) for method, found in estimates.items()}


def geometric_mean(ratios):
    return float(np.exp(np.nanmean(np.log(ratios))))


def coverage(scores):
    covered = np.concatenate([score.covered.ravel() for score in scores])
    return "none" if np.isnan(covered).all() else f"{np.nanmean(covered):.1%}"


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def case_cell(score):
    if np.isnan(score.ratios).all():
        return "no answer"
    mean, worst = geometric_mean(score.by_parameter), score.ratios.max()
    return f"{mean:.2f} ({worst:.2f}), {score.right_order.mean():.0%}"


def print_summary(results, methods):
    print_header("Method", *COLUMNS, "All", "Worst", "Order right", "Coverage", "No answer")
    for method in methods:
        scores = [result[method] for result in results]
        table = np.array([np.r_[score.by_parameter, np.nan][: len(COLUMNS)] for score in scores])
        print_row(
            method,
            *(f"{geometric_mean(column):.2f}" for column in table.T),
            f"**{geometric_mean(table):.2f}**",
            f"{np.nanmax(np.concatenate([score.ratios for score in scores])):.2f}",
            f"{np.mean([score.right_order for score in scores]):.1%}",
            coverage(scores),
            sum(score.unanswered for score in scores),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--part", choices=PARTS, help="default: both")
    parser.add_argument("--rounds", type=int, help="default: 50 on the grid, 20 off it")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--only", default="", help="run the cases whose names contain this")
    arguments = parser.parse_args()
    for part in [arguments.part] if arguments.part else PARTS:
        cases, rounds = PARTS[part]
        rounds, results = arguments.rounds or rounds, []
        names = [name for name in cases if arguments.only in name]
        if not names:
            continue
        print(f"\n{part}, {rounds} rounds: mean ratio (worst ratio), share with the right order")
        print_header("Case", *arguments.methods)
        for name in names:
            results.append(run_case(name, cases[name], rounds, arguments.methods))
            print_row(name, *map(case_cell, results[-1].values()))
        print_summary(results, arguments.methods)


if __name__ == "__main__":
    main()
