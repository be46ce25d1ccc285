import functools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.peers.helpers import SYSTEM_PYTHON, SYSTEM_SCRIPTS, tell

collect_ignore = ["system"]


class GnuRadio:
    """The other end of system/flowgraphs.py."""

    def __init__(self, launch, folder):
        self.environment = {**os.environ, "HOME": str(folder), "QT_QPA_PLATFORM": "offscreen"}
        self._launch = launch
        self._file = str(folder / "samples.npy")
        self._asked = 0

    @functools.cached_property
    def _process(self):
        script, streams = SYSTEM_SCRIPTS / "flowgraphs.py", {"stdin": subprocess.PIPE}
        return self._launch(script, program=SYSTEM_PYTHON, env=self.environment, **streams)

    def _ask(self, op, **arguments):
        tell(self._process, json.dumps({"op": op, **arguments}))
        self._asked += 1
        return json.loads(self._process.wait_for(r"answer (.*)", self._asked - 1))

    def send(self, pattern, samples, **options):
        """Returns the sink's endpoint, and the tags of one round of the samples."""
        np.save(self._file, samples)
        answer = self._ask("send", pattern=pattern, path=self._file, **options)
        return answer["endpoint"], answer["tags"]

    def receive(self, pattern, endpoint, dtype, count, **options):
        options |= {"pattern": pattern, "endpoint": endpoint, "dtype": dtype, "count": count}
        tags = self._ask("receive", path=self._file, **options)["tags"]
        return np.load(self._file), tags

    def noise(self, amplitude, dtype, count):
        self._ask("noise", amplitude=amplitude, dtype=dtype, count=count, path=self._file)
        return np.load(self._file)


@functools.cache
def has_gnuradio():
    probe = [SYSTEM_PYTHON, "-c", "import gnuradio.zeromq"]
    return (
        Path(SYSTEM_PYTHON).exists() and not subprocess.run(probe, capture_output=True).returncode
    )


@pytest.fixture
def gnuradio(launch, tmp_path):
    if not has_gnuradio():
        pytest.skip(f"{SYSTEM_PYTHON} has no GNU Radio; install Debian's gnuradio")
    return GnuRadio(launch, tmp_path)


@pytest.fixture
def shell(launch, tmp_path):
    """Start a command line in the test's folder, where stand-ins for other programs may lie."""
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    started = []

    def start(command, env=os.environ, **popen):
        popen |= {"env": {**env, "PATH": path}, "start_new_session": True}
        started.append(launch("-o", "pipefail", "-c", command, program="bash", **popen))
        return started[-1]

    yield start
    for process in started:
        if process.popen.poll() is None:
            os.killpg(process.popen.pid, signal.SIGKILL)
