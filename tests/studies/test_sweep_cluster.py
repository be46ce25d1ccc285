import contextlib
import json
import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from gsstream.errors import InputError
from gsstream.studies.sweep.run import run_sweep
from tests.processes import until
from tests.studies.sweeps import busy_workers, read_rows, take_calls, write_study

pytest.importorskip("distributed")
pytestmark = pytest.mark.usefixtures("no_matplotlib")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(sweep_folder, tmp_path_factory, launch):
    """A scheduler and two worker processes, in a folder that lacks the trial's module."""
    home = tmp_path_factory.mktemp("cluster")
    contact = home / "scheduler.json"

    def address():
        with contextlib.suppress(OSError, ValueError):
            return json.loads(contact.read_text())["address"]

    def start(role, *options):
        module = f"distributed.cli.dask_{role}"
        return launch("-m", module, *LOOPBACK, *options, program=sys.executable, cwd=home)

    scheduler = start("scheduler", "--port", 0, "--scheduler-file", contact)
    for _ in range(2):
        start("worker", until(address), "--no-nanny", "--nthreads", 1, "--local-directory", home)
    return address(), scheduler


def test_a_cluster_gives_the_same_file_though_a_worker_and_then_the_scheduler_die(
    sweep_folder, cluster
):
    address, scheduler = cluster
    config, hold = write_study(sweep_folder), sweep_folder / "hold"
    local = run_sweep(config, "local.csv", workers=1).results.read_bytes()
    take_calls(sweep_folder)

    with ThreadPoolExecutor(1) as background:
        hold.touch()
        try:
            running = background.submit(run_sweep, config, "dask.csv", scheduler=address)
            until(lambda: len(busy_workers(sweep_folder)) == 2)
            os.kill(busy_workers(sweep_folder)[0], signal.SIGKILL)
        finally:
            hold.unlink()
        assert running.result().results.read_bytes() == local
        assert take_calls(sweep_folder) > 16

        # The surviving worker must run the edited module, not the one that it imported before.
        module, results = sweep_folder / "trials.py", sweep_folder / "edited.csv"
        module.write_text(module.read_text().replace('"plain"', '"edited"'))
        config.write_text('trial = "trials:draw"\ngrid.gate = [0, 1]')
        hold.touch()
        running = background.submit(run_sweep, config, results, scheduler=address)
        try:
            until(lambda: results.exists() and results.stat().st_size)
        finally:
            scheduler.kill()
        with pytest.raises(InputError, match="lost the Dask scheduler"):
            running.result()
    assert [row["name"] for row in read_rows(results)] == ["edited 0", "edited 1"]


@pytest.mark.parametrize("mute_listener", [False, True])
def test_an_unreachable_scheduler_is_a_clear_error(sweep_folder, monkeypatch, mute_listener):
    monkeypatch.setattr("gsstream.studies.sweep.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if mute_listener:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot reach a Dask scheduler at {address}"):
            run_sweep(write_study(sweep_folder), "r.csv", scheduler=address)
    assert not (sweep_folder / "r.csv").exists()
