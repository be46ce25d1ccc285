import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from gsstream import load_model
from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader
from gsstream.streams import ReadOptions
from gsstream.studies.margin.run import MarginSettings, find_margin
from gsstream.studies.sweep.run import run_sweep
from tests.processes import until
from tests.studies.sweeps import (
    COUNTING,
    busy_workers,
    read_rows,
    take_calls,
    write_bpsk,
    write_study,
)

pytest.importorskip("distributed")
pytestmark = pytest.mark.usefixtures("no_matplotlib")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    """A scheduler and its workers, in a folder that lacks the trial's module."""

    def __init__(self, launch, home):
        self._launch, self._home = launch, home
        self.scheduler = self._start("scheduler", "", "--port", 0)
        self.address = self.scheduler.wait_for(r"Scheduler at: +(\S+)")

    def _start(self, role, prelude, *options):
        code = f"{prelude}\nfrom distributed.cli.dask_{role} import main; main()"
        return self._launch("-c", code, *LOOPBACK, *options, program=sys.executable, cwd=self._home)

    def add_worker(self, prelude=""):
        options = "--no-nanny", "--nthreads", 1, "--local-directory", self._home
        worker = self._start("worker", prelude, self.address, *options)
        worker.wait_for("Registered to")
        return worker


@pytest.fixture
def dask(sweep_folder, tmp_path_factory, launch):
    return Cluster(launch, tmp_path_factory.mktemp("cluster"))


def test_a_cluster_gives_the_same_file_though_a_worker_and_then_the_scheduler_die(
    sweep_folder, dask
):
    address, scheduler = dask.address, dask.scheduler
    dask.add_worker()
    dask.add_worker()
    counting = write_study(sweep_folder, COUNTING, "counting.toml")
    here = run_sweep(counting, "here.csv", workers=1).results.read_bytes()
    assert run_sweep(counting, "there.csv", scheduler=address).results.read_bytes() == here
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


def test_a_cluster_that_cannot_run_trials_says_why(sweep_folder, dask, monkeypatch):
    monkeypatch.setattr("gsstream.studies.sweep.cluster.CHECK_SECONDS", 0.05)
    monkeypatch.setattr("gsstream.studies.sweep.cluster.NO_WORKER_SECONDS", 0.2)
    config = write_study(sweep_folder)
    unfit = dask.add_worker("import sys; sys.modules['gsstream'] = None")
    with pytest.raises(InputError, match=r"the Dask worker at \S+ lacks gsstream"):
        run_sweep(config, "r.csv", scheduler=dask.address)
    unfit.kill()
    dask.scheduler.wait_for("Remove worker")

    worker = dask.add_worker()
    with monkeypatch.context() as later:
        later.setattr("gsstream.studies.sweep.cluster.__version__", "9.9")
        with pytest.raises(InputError, match=r"version mismatch: the Dask worker .* not 9\.9"):
            run_sweep(config, "r.csv", scheduler=dask.address)

    # A receiver runs on the worker's own copy of the signal.
    signal_file = write_bpsk(sweep_folder / "tx.s16", 1000)
    settings = MarginSettings(receivers=["ls {} && false"], target=0.1, scheduler=dask.address)
    with (
        open_file_reader(signal_file, ReadOptions()) as reader,
        pytest.raises(InputError, match=r"receiver failed.*dask-scratch-space.*noisy\.s16"),
    ):
        find_margin(signal_file, reader, lambda _: {"gaussian": load_model("gaussian")}, settings)

    (sweep_folder / "hold").touch()
    with ThreadPoolExecutor(1) as background:
        running = background.submit(run_sweep, config, "r.csv", scheduler=dask.address)
        try:
            until(lambda: busy_workers(sweep_folder))
        finally:
            worker.kill()
        with pytest.raises(InputError, match="has no worker left; finished trials are saved"):
            running.result()

    def refuse(*arguments, **keywords):
        raise TypeError("unexpected keyword")

    monkeypatch.setattr("distributed.__version__", "2000.1")
    monkeypatch.setattr("distributed.Client", refuse)
    with pytest.raises(InputError, match=r"version mismatch: .* has Dask 20.* machine 2000\.1"):
        run_sweep(config, "r.csv", scheduler=dask.address)
