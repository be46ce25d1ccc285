import random
import statistics

import pytest

from gsstream.errors import InputError
from gsstream.studies.sweep.run import run_sweep
from tests.studies.sweeps import GATED, read_rows, take_calls, write_study

pytestmark = pytest.mark.usefixtures("no_matplotlib")


def test_rows_and_summary_hold_what_the_trials_returned(sweep_folder, caplog):
    counts = []
    output = run_sweep(write_study(sweep_folder), "r.csv", progress=lambda *n: counts.append(n))
    rows = read_rows(output.results)
    assert list(rows[0]) == ["scale", "gate", "round", "seed", "name", "x", "check"]
    assert len(rows) == 32
    for row in rows[::2]:
        expected = float(row["scale"]) * random.Random(int(row["seed"])).randrange(1000) / 8
        assert float(row["x"]) == expected
    first, values = read_rows(output.summary)[0], [float(row["x"]) for row in rows[:8:2]]
    assert float(first["result_mean"]) == pytest.approx(statistics.mean(values))
    assert float(first["result_stderr"]) == pytest.approx(statistics.stdev(values) / 2)
    assert counts == [(done, 16) for done in range(17)]
    assert output.plot is None
    assert "'plot' extra" in caplog.text


def test_a_grown_study_runs_only_new_trials_and_equals_a_fresh_one(sweep_folder):
    run_sweep(write_study(sweep_folder), "grown.csv", workers=1)
    take_calls(sweep_folder)
    config = write_study(sweep_folder, GATED.replace("= 4", "= 5").replace("1, 2.5", "3, 2.5, 1"))
    grown = run_sweep(config, "grown.csv", workers=1)
    assert take_calls(sweep_folder) == 30 - 16
    fresh = run_sweep(config, "fresh.csv", workers=3)
    assert grown.results.read_bytes() == fresh.results.read_bytes()
    assert grown.summary.read_bytes() == fresh.summary.read_bytes()


@pytest.mark.parametrize(
    ("fault", "expected"),
    [("raise", r"ZeroDivisionError.*trials\.py, line \d+"), ("crash", r"died \(exit code 7\)")],
)
def test_a_failing_trial_is_named_and_the_others_are_kept(sweep_folder, fault, expected):
    config = write_study(sweep_folder, GATED.replace("= 4", "= 1"))
    (sweep_folder / fault).touch()
    place = "2 trials failed, first at scale = 1, gate = 1, round = 1"
    with pytest.raises(InputError, match=f"{place}.*{expected}.*2 of 4 are saved"):
        run_sweep(config, "r.csv", workers=1)
    (sweep_folder / fault).unlink()
    take_calls(sweep_folder)
    assert len(read_rows(run_sweep(config, "r.csv", workers=1).results)) == 8
    assert take_calls(sweep_folder) == 2


def test_a_trial_that_never_works_ends_the_sweep_early(sweep_folder):
    config = write_study(sweep_folder, 'trial = "trials:draw"\nrounds = 9999\ngrid.gate = [1]')
    (sweep_folder / "raise").touch()
    with pytest.raises(InputError, match="20 trials failed"):
        run_sweep(config, "r.csv", workers=1)
    assert not (sweep_folder / "r.csv").exists()


def evaluating(folder, source):
    text = f'trial = "trials:evaluate"\nparameters.source = """{source}"""\ngrid.case = [1]'
    return write_study(folder, text)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("None", "must return a number, a dict"),
        ("{'x': [1, 2]}", "result 'x' is a list"),
        ("{'case': 2}", "name of another column"),
        ("sys.exit(3)", "SystemExit: 3"),
    ],
)
def test_an_unusable_result_is_explained(sweep_folder, source, expected):
    with pytest.raises(InputError, match=f"at case = 1.*{expected}"):
        run_sweep(evaluating(sweep_folder, source), "r.csv")


def test_text_stays_text_in_both_tables(sweep_folder):
    config = evaluating(sweep_folder, "{'=name': '@SUM(A1)', '+x': -1.5, 'case': case}")
    output = run_sweep(config, "r.csv")
    (row,), (summary,) = read_rows(output.results), read_rows(output.summary)
    assert (row["'=name"], row["'+x"]) == ("'@SUM(A1)", "-1.5")
    assert (summary["'=name"], summary["result"]) == ("'@SUM(A1)", "'+x")


@pytest.mark.parametrize("name", ["r.csv", "r.summary.csv", "r.png"])
def test_other_files_are_replaced_only_by_force(sweep_folder, name):
    config = evaluating(sweep_folder, "1.5")
    (sweep_folder / name).write_text("precious")
    with pytest.raises(InputError, match="--force"):
        run_sweep(config, "r.csv")
    assert (sweep_folder / name).read_text() == "precious"
    assert read_rows(run_sweep(config, "r.csv", force=True).results)[0]["value"] == "1.5"


@pytest.mark.parametrize("name", ["study.toml", "site.toml", "base.toml", "link.csv"])
def test_results_never_replace_an_input(sweep_folder, name):
    config = write_study(sweep_folder, 'trial = "waveform"\nparameters.model = "site.toml"')
    (sweep_folder / "site.toml").write_text('model = "base.toml"')
    (sweep_folder / "base.toml").write_text('model = "paper"')
    (sweep_folder / "link.csv").symlink_to("base.toml")
    with pytest.raises(InputError, match="would destroy the input"):
        run_sweep(config, name, force=True)
