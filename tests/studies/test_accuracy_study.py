import math
from pathlib import Path

import pytest

from gsstream.studies.study import PointResults
from gsstream.studies.trials.accuracy import AccuracyStudy


def summary_of(rounds=None, **parameters):
    study = AccuracyStudy()
    arguments = study.prepare(parameters, Path())
    results = [PointResults({}, arguments, rounds or [study.run(arguments, seed=1)])]
    summary = study.summarise(results)
    return {(row["method"], row["parameter"]): row for row in summary}


def test_errors_are_combined_over_the_rounds_that_answered():
    def row(parameter, true, estimate):
        names = ("method", "parameter", "true", "estimate", "stderr")
        return dict(zip(names, ("ml", parameter, true, estimate, 0.1), strict=True))

    rounds = [
        [row("alpha", 1.2, alpha), row("r1", 0.8, 0.5), row("r2", 0.6, 1)]
        for alpha in (1.3, 0.9, None)
    ]
    summary = summary_of(rounds)
    alpha = summary["ml", "alpha"]
    assert (alpha["answers"], alpha["coverage"]) == (2, 0.5)
    assert (alpha["bias"], alpha["mse"]) == pytest.approx((-0.1, 0.05))
    assert alpha["rmse_over_bound"] == pytest.approx(math.sqrt(0.05) / alpha["bound"])
    assert summary["ml", "correlation"]["rmse"] == pytest.approx(0.5)


def test_estimates_lie_near_the_truth_in_units_of_the_bound():
    summary = summary_of(samples=20_000, correlation=[1, 0.7], methods=["ml"])
    assert summary["ml", "order"]["mse"] == 0
    for name in ("alpha", "gamma_g", "gamma_s", "rho", "r1", "correlation"):
        assert 0 < summary["ml", name]["rmse_over_bound"] < 4


def test_gaussian_noise_has_the_textbook_bound_and_no_alpha_to_find():
    summary = summary_of(samples=20_000, rho=1, methods=["ml", "paper"])
    assert summary["ml", "gamma_g"]["bound"] == pytest.approx(2 / math.sqrt(40_000), rel=0.02)
    assert summary["ml", "alpha"]["mse"] is summary["ml", "alpha"]["bound"] is None
    assert summary["paper", "alpha"]["answers"] == 0
