"""One writer for each checkpoint, log and output."""

import errno
import os
import sys
import types

import numpy as np
import pytest

from gsstream import InputError, run_block
from gsstream.formats.storage import locks
from gsstream.formats.storage.overwriting import check_outputs
from tests.formats.helpers import contents
from tests.processes import ANY_PORT, status_when


@pytest.fixture(autouse=True)
def impatient(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(locks, "PATIENCE_SECONDS", 0)


def test_a_second_process_is_refused_until_the_first_is_killed(launch, tmp_path):
    np.ones(200_000, "f4").tofile("in.f32")
    (tmp_path / "link.csv").symlink_to("bursts.csv")
    options = ("--checkpoint", "c", "--burst-log", "bursts.csv", "--rate", 1000, "--seed", 1)
    first = launch(
        "inject", "in.f32", "o.sigmf-meta", *options, "--realtime", "--control", ANY_PORT
    )
    status_when(first.control(), lambda status: status["samples"] > 0)
    shared = {"input": "in.f32", "rate": 1000, "seed": 1}
    in_use = f"in use by process {first.popen.pid}"
    for taken in {"checkpoint": "c"}, {"log": "link.csv"}, {"output": "o.sigmf-data"}:
        with pytest.raises(InputError, match=in_use):
            run_block("injector", **shared, **taken, force=True)
    with pytest.raises(InputError, match=in_use):
        check_outputs(["bursts.csv"], [])
    first.kill()

    run_block("injector", **shared, output="o.sigmf-meta", log="bursts.csv", checkpoint="c")
    run_block("injector", **shared, output="whole.f32", log="whole.csv")
    files = contents(tmp_path)
    assert (files["o.sigmf-data"], files["bursts.csv"]) == (files["whole.f32"], files["whole.csv"])
    assert not list(tmp_path.glob(".*"))


def test_without_fcntl_the_lock_is_that_of_windows(monkeypatch, tmp_path):
    held = set()

    def locking(descriptor, mode, count):
        region = (os.fstat(descriptor).st_ino, os.lseek(descriptor, 0, os.SEEK_CUR), count)
        if region in held:
            raise OSError(errno.EACCES, "Permission denied")
        held.add(region)

    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    with locks.exclusive("x"), pytest.raises(InputError, match="in use"), locks.exclusive("x"):
        pass
    assert not list(tmp_path.iterdir())
