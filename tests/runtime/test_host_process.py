"""The library leaves its caller's process as it was, and only the commands tune theirs."""

import subprocess
import sys

PROGRAM = """
import gc, logging, os, signal, sys, threading
import numpy as np

def settings():
    loggers = map(logging.getLogger, ("", "gsstream", "gsstream.noise", "gsstream_blocks"))
    return {
        "switch interval": sys.getswitchinterval(),
        "collector": (gc.isenabled(), gc.get_freeze_count(), gc.get_threshold()),
        "environment": dict(os.environ),
        "signals": [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE)],
        "logging": [(log.level, list(log.handlers), log.propagate) for log in loggers],
        "paths": (list(sys.path), os.getcwd()),
        "hooks": (sys.excepthook, threading.excepthook),
        "numpy": (np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist()),
    }

def print_changes():
    print([name for name, now in settings().items() if now != before[name]])

os.environ.pop("OPENBLAS_NUM_THREADS", None)
np.save("x.npy", np.random.default_rng(0).standard_normal(2000))
before = settings()
import gsstream, gsstream.cli
gsstream.run_block("injector", input="x.npy", snr_db=10)
gsstream.run_block("estimator", input="x.npy", rate=1e6, realtime=True, every=1000, order=1)
print_changes()

sys.argv = "gsstream monitor x.npy --rate 1M --realtime --every 1k --method ecf --json".split()
try:
    gsstream.cli.main()
finally:
    print_changes()
"""


def test_only_a_command_changes_its_process(tmp_path):
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, text=True)
    by_library, *_, by_command = output.splitlines()
    assert by_library == "[]"
    assert by_command == str(["switch interval", "collector", "environment", "logging"])
