import signal
import subprocess
import sys

import psutil
import pytest

from gsstream.studies.sweep.run import run_sweep
from tests.cli import without_posix
from tests.processes import until
from tests.studies.sweeps import GATED, busy_workers, has_ended, read_rows, take_calls, write_study


@pytest.mark.usefixtures("no_matplotlib")
def test_the_same_command_resumes_after_a_kill(sweep_folder, launch):
    unbroken = run_sweep(write_study(sweep_folder), "unbroken.csv", workers=1).results.read_bytes()
    results = sweep_folder / "study.csv"
    (sweep_folder / "hold").touch()
    sweep = launch("sweep", "study.toml", "--workers", 2)
    until(lambda: len(busy_workers(sweep_folder)) == 2)
    sweep.kill()
    assert len(read_rows(results)) == 4
    results.write_bytes(results.read_bytes()[:-9])
    (sweep_folder / "hold").unlink()
    take_calls(sweep_folder)

    sweep = launch("sweep", "study.toml", "--workers", 2)
    table = sweep.finish().decode()
    assert take_calls(sweep_folder) == 15
    assert results.read_bytes() == unbroken
    assert "16 of 16" in sweep.log
    assert table.split()[:3] == ["scale", "gate", "name"]
    assert "chatter" not in table
    assert (sweep_folder / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_nothing_outlives_a_stopped_sweep(sweep_folder, launch, number, code):
    config = write_study(sweep_folder, 'trial = "trials:stuck"\nrounds = 3')
    sweep = launch("sweep", config, "--workers", 2)
    until(lambda: len(busy_workers(sweep_folder)) == 2)
    family = psutil.Process(sweep.popen.pid).children(recursive=True)
    assert len(family) == 4
    sweep.popen.send_signal(number)
    until(lambda: all(map(has_ended, family)))
    sweep.finish(code)


def test_a_folder_of_configs_fills_a_folder_of_results_also_without_posix(sweep_folder, launch):
    studies = sweep_folder / "mine"
    studies.mkdir()
    (sweep_folder / "here.py").write_text("def trial(seed, a): return {'$x^{$': a}")
    write_study(studies, GATED, "first.toml")
    second = "trial = 'here:trial'\ngrid.a = [1, 2]\nplot.title = '$\\frac{$'"
    write_study(studies, second, "second.toml")
    sweep = launch(without_posix.__file__, program=sys.executable, stdin=subprocess.PIPE)
    with sweep.popen.stdin as commands:
        commands.write(b"sweep mine --out out --workers 2")
    sweep.finish()
    assert "sweep exits 0" in sweep.log
    assert {path.name for path in (sweep_folder / "out").iterdir()} == {
        name + suffix for name in ("first", "second") for suffix in (".csv", ".summary.csv", ".png")
    }


def test_a_mistake_in_any_config_stops_all_with_one_line(sweep_folder, launch):
    good, bad = write_study(sweep_folder), write_study(sweep_folder, "trail = 'ber'", "bad.toml")
    sweep = launch("sweep", good, bad)
    sweep.finish(2)
    (line,) = sweep.log.splitlines()
    assert "bad.toml: unknown key 'trail'; did you mean 'trial'?" in line
    assert take_calls(sweep_folder) == 0
