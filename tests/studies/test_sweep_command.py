import signal

import psutil
import pytest

from gsstream.studies.sweep import run_sweep
from tests.studies.sweeps import (
    GATED,
    busy_workers,
    has_ended,
    read_rows,
    start_sweep,
    take_calls,
    wait_for,
    write_study,
)


@pytest.mark.usefixtures("no_matplotlib")
def test_the_same_command_resumes_after_a_kill(sweep_folder):
    config = write_study(sweep_folder)
    unbroken = run_sweep(config, "unbroken.csv", workers=1).results.read_bytes()
    results = sweep_folder / "study.csv"
    (sweep_folder / "hold").touch()
    with start_sweep("study.toml", "--workers", 2, cwd=sweep_folder) as sweep:
        wait_for(lambda: len(busy_workers(sweep_folder)) == 2)
        sweep.kill()
    assert len(read_rows(results)) == 4
    results.write_bytes(results.read_bytes()[:-9])
    (sweep_folder / "hold").unlink()
    take_calls(sweep_folder)

    sweep = start_sweep("study.toml", "--workers", 2, cwd=sweep_folder)
    table, messages = sweep.communicate()
    assert sweep.returncode == 0, messages
    assert take_calls(sweep_folder) == 15
    assert results.read_bytes() == unbroken
    assert "16 of 16" in messages
    assert table.split()[:3] == ["scale", "gate", "name"]
    assert "chatter" not in table
    assert (sweep_folder / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_nothing_outlives_a_stopped_sweep(sweep_folder, number):
    config = write_study(sweep_folder, 'trial = "trials:stuck"\nrounds = 3')
    with start_sweep(config, "--workers", 2, cwd=sweep_folder) as sweep:
        wait_for(lambda: len(busy_workers(sweep_folder)) == 2)
        family = psutil.Process(sweep.pid).children(recursive=True)
        assert len(family) == 4
        sweep.send_signal(number)
        _, messages = sweep.communicate(timeout=30)
    wait_for(lambda: all(map(has_ended, family)), seconds=30)
    assert sweep.returncode != 0
    assert "Traceback" not in messages


def test_a_folder_of_configs_fills_a_folder_of_results(sweep_folder):
    studies = sweep_folder / "mine"
    studies.mkdir()
    (sweep_folder / "here.py").write_text("def trial(seed, a): return {'$x^{$': a}")
    write_study(studies, GATED, "first.toml")
    second = "trial = 'here:trial'\ngrid.a = [1, 2]\nplot.title = '$\\\\frac{$'"
    write_study(studies, second, "second.toml")
    sweep = start_sweep("mine", "--out", "out", "--workers", 1, cwd=sweep_folder)
    _, messages = sweep.communicate()
    assert sweep.returncode == 0, messages
    assert {path.name for path in (sweep_folder / "out").iterdir()} == {
        name + suffix for name in ("first", "second") for suffix in (".csv", ".summary.csv", ".png")
    }


def test_a_mistake_in_any_config_stops_all_with_one_line(sweep_folder):
    good, bad = write_study(sweep_folder), write_study(sweep_folder, "trail = 'ber'", "bad.toml")
    sweep = start_sweep(good, bad, cwd=sweep_folder)
    _, messages = sweep.communicate()
    assert (sweep.returncode, messages.count("\n")) == (2, 1)
    assert "bad.toml: unknown key 'trail'; did you mean 'trial'?" in messages
    assert take_calls(sweep_folder) == 0
