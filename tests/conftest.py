import os

# As the commands do, before NumPy loads: BLAS threads would fight the other workers for cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import contextlib
import gc
import logging
import shlex
import signal
import sys
from pathlib import Path

import pytest
import zmq
from hypothesis import settings

from tests.processes import ANY_PORT, GSSTREAM, PATIENCE, Process

# A shell starts a background job with Ctrl-C ignored, which the tests' processes would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recordings():
    folder = os.environ.get("GSSTREAM_RECORDINGS")
    if not folder:
        pytest.skip("GSSTREAM_RECORDINGS does not name the folder of outside recordings")
    return Path(folder).resolve()


@pytest.fixture
def launch(tmp_path):
    """Start `gsstream ARGUMENTS...` in the test's folder; it is killed when the test ends."""
    started = []

    def start(*arguments, program=GSSTREAM, **popen):
        started.append(Process([program, *arguments], **{"cwd": tmp_path, **popen}))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        for pipe in filter(None, (process.popen.stdin, process.popen.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Run a gsstream command line in this process and the test's folder, which saves a start-up.

    Gives its exit code, its standard output and its standard error.
    """
    from gsstream import background, cli

    def run(line):
        monkeypatch.setattr(sys, "argv", ["gsstream", *shlex.split(line, comments=True)])
        with pytest.raises(SystemExit) as end:
            cli.main()
        return end.value.code, *capfd.readouterr()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(background, "_may_tune", False)
    monkeypatch.setattr(gc, "freeze", lambda: None)
    loggers = {log: log.level for log in map(logging.getLogger, ("gsstream", "gsstream_blocks"))}
    for logger in loggers:
        monkeypatch.setattr(logger, "handlers", logger.handlers)
        monkeypatch.setattr(logger, "propagate", logger.propagate)
    yield run
    for logger, level in loggers.items():
        logger.setLevel(level)


@pytest.fixture
def open_socket():
    """A plain pyzmq socket, connected to an endpoint, or else bound to a free loopback port."""
    context, sockets = zmq.Context(), []

    def make(kind, connect=None, **options):
        socket = context.socket(kind)
        sockets.append(socket)
        for name, value in {
            "rcvtimeo": PATIENCE * 1000,
            "sndtimeo": PATIENCE * 1000,
            **options,
        }.items():
            setattr(socket, name, value)
        if connect:
            socket.connect(connect)
        else:
            socket.bind(ANY_PORT)
        return socket

    yield make
    context.destroy(linger=0)
