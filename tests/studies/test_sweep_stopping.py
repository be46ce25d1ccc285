"""A user's own trial that counts errors."""

import numpy as np
import pytest
from scipy import stats

from gsstream.errors import InputError
from gsstream.studies.study import PointResults
from gsstream.studies.sweep.config import load_sweep
from gsstream.studies.sweep.run import run_sweep
from gsstream.studies.sweep.stopping import FIRST_ROUNDS, StopRule
from tests.studies.sweeps import COUNTING, write_study


def rates(output):
    return [row for row in output.rows if row["result"] == "error_rate"]


def test_each_point_stops_by_its_errors_on_any_number_of_workers(sweep_folder, caplog):
    config = write_study(sweep_folder, COUNTING)
    one, three = (run_sweep(config, f"{n}.csv", workers=n) for n in (1, 3))
    assert one.results.read_bytes() == three.results.read_bytes()
    assert one.plot.exists()
    often, seldom, never = rates(one)
    assert (often["result_count"], never["result_count"]) == (FIRST_ROUNDS, 60)
    assert 400 <= seldom["total_errors"] < 600
    assert seldom["result_low"] < 0.002 < seldom["result_high"]
    assert "1 point(s) took all 60 rounds" in caplog.text
    # No errors bound the rate, as 600,000 trials in bursts like those of the other points do.
    worst = max(often["variance_ratio"], seldom["variance_ratio"])
    assert 10 < worst < 45
    assert (never["result_mean"], never["result_low"], never["result_stderr"]) == (0, 0, None)
    assert never["result_high"] == pytest.approx(stats.beta.isf(0.025, 1, 600_000 / worst))

    config.write_text(COUNTING.replace("400", "100"))  # What has been run is kept.
    assert rates(run_sweep(config, "1.csv"))[1]["total_errors"] < 400
    assert one.results.read_bytes() == three.results.read_bytes()


@pytest.mark.usefixtures("no_matplotlib")
def test_a_point_stops_at_a_precision(sweep_folder):
    text = 'trial = "trials:bursts"\nrounds = 999\ngrid = { rate = [0.01], trials = [20000] }\n'
    (found,) = rates(run_sweep(write_study(sweep_folder, text + "stop.precision = 0.1"), "r.csv"))
    assert 0.08 < (found["result_high"] - found["result_low"]) / 2 / found["result_mean"] <= 0.1


@pytest.mark.parametrize("rule", [StopRule(errors=300), StopRule(precision=0.3)])
def test_the_interval_holds_the_rate_of_bursty_errors_in_rounds_of_any_length(sweep_folder, rule):
    study = load_sweep(write_study(sweep_folder, COUNTING)).study
    random, held, held_by_binomial = np.random.default_rng(1), 0, 0
    for _ in range(200):
        result, needed = PointResults({}, {}, []), FIRST_ROUNDS
        while len(result.rounds) < needed:
            for trials in random.integers(5000, 20_000, needed - len(result.rounds)).tolist():
                errors = int(random.geometric(1 / 15, random.poisson(trials * 1e-3 / 15)).sum())
                result.rounds.append([{"errors": errors, "trials": trials}])
            needed = rule.rounds_needed(study.error_counts(result), needed)
        found = study.summarise([result])[-1]
        held += found["result_low"] <= 1e-3 <= found["result_high"]
        low, high = stats.binom.interval(0.95, found["total_trials"], 1e-3)
        held_by_binomial += low <= found["total_errors"] <= high
    assert held >= stats.binom.ppf(0.05, 200, 0.95)
    assert held_by_binomial < 100


@pytest.mark.usefixtures("no_matplotlib")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (COUNTING.replace("rounds = 60", ""), "needs 'rounds'"),
        (COUNTING.replace("stop.errors", "stop.erors"), "did you mean 'errors'"),
        (COUNTING.replace("stop.errors = 400", "stop = {}"), "needs 'errors' or 'precision'"),
        (COUNTING.replace("errors = 400", "precision = 10"), "precision"),
        ('trial = "trials:draw"\nrounds = 2\nstop.errors = 9', "returns the whole numbers"),
    ],
)
def test_a_rule_that_cannot_work_is_explained(sweep_folder, text, expected):
    with pytest.raises(InputError, match=expected):
        run_sweep(write_study(sweep_folder, text), "r.csv", workers=1)
