"""Commands on files and TCP sockets need nothing that only POSIX has."""

import re
import subprocess
import sys

import numpy as np
import zmq

from gsstream import ControlClient
from tests.cli import without_posix
from tests.processes import ANY_PORT, PATIENCE, receive_all, send_end, send_samples
from tests.test_layout import MODULES

ON_FILES = """\
generate a.wav -n 20k --rate 8k --seed 1 --checkpoint a.checkpoint
generate a.wav -n 20k --rate 8k --seed 1 --checkpoint a.checkpoint
inject a.wav b.sigmf-meta --snr-db 20 --burst-log b.csv
record b.sigmf-meta c.npy --rotate-bytes 50k
monitor a.wav --method ecf --order 2 --log a.jsonl
fit a.wav --method ecf --order 2 --save a.toml
keygen k
presets
"""


def test_no_module_imports_one_of_posix_as_it_loads():
    names = "|".join(without_posix.MODULES.split())
    at_the_top = re.compile(rf"^(import|from) ({names})\b", re.MULTILINE)
    assert not [
        name for name, path in MODULES.items() if at_the_top.search(path.read_text("utf-8"))
    ]


def test_commands_run_with_posix_hidden_and_the_rest_say_so(launch, open_socket, tmp_path):
    push, samples = open_socket(zmq.PUSH), np.arange(100, dtype="f4")
    relay = f"record pull+{push.last_endpoint.decode()} push+{ANY_PORT} --control {ANY_PORT}\n"
    needing_posix = "run demo\ngenerate push+ipc://socket\n"
    process = launch(without_posix.__file__, program=sys.executable, stdin=subprocess.PIPE)
    with process.popen.stdin as commands:
        commands.write((ON_FILES + relay + needing_posix).encode())

    pull = open_socket(zmq.PULL, process.sends_on())
    with ControlClient(process.control_endpoint(), timeout=PATIENCE) as control:
        assert control.get()["status"]["type"] == "sink"
    send_samples(push, samples, 0)
    send_end(push, len(samples))
    assert np.array_equal(receive_all(pull)[1], samples)
    process.finish()
    assert re.findall(r" exits (\d+)", process.log) == [*"0" * (ON_FILES.count("\n") + 1), "2", "2"]
    assert len(re.findall("error: .*POSIX", process.log)) == 2
    assert sum(len(np.load(part)) for part in tmp_path.glob("c-*.npy")) == 20_000
