"""Small studies whose trials a test can watch, hold and break."""

import csv

import numpy as np
import psutil

TRIALS = '''
import ctypes, os, pathlib, random, subprocess, sys, time

def draw(seed, scale=1, label="plain", gate=0):
    """While a file named `hold` exists, trials at gate 1 say who runs them, and wait."""
    here = pathlib.Path(os.environ["SWEEP_FOLDER"])
    with open(here / "calls", "a") as calls:
        print(seed, file=calls)
    print("chatter on stdout")
    if gate and (here / "hold").exists():
        (here / f"busy-{os.getpid()}").touch()
        while (here / "hold").exists():
            time.sleep(0.01)
    if gate and (here / "raise").exists():
        return 1 / 0
    if gate and (here / "crash").exists():
        os._exit(7)
    rng = random.Random(seed)
    return [{"name": f"{label} {i}", "x": scale * rng.randrange(1000) / 8} for i in range(2)]

def stuck(seed):
    """Starts a process of its own, then blocks without releasing the GIL."""
    subprocess.Popen([sys.executable, "-c", "import time; time.sleep(280)"])
    pathlib.Path(os.environ["SWEEP_FOLDER"], f"busy-{os.getpid()}").touch()
    ctypes.PyDLL(None).sleep(280)

def bursts(seed, rate, trials=10_000, burst=20):
    """Errors come `burst` at a time."""
    rng = random.Random(seed)
    hits = sum(rng.random() < rate for _ in range(trials // burst))
    return {"errors": burst * hits, "trials": trials}

def evaluate(seed, source, case=0):
    return eval(source)
'''

GATED = 'trial = "trials:draw"\nrounds = 4\n[grid]\nscale = [1, 2.5]\ngate = [0, 1]\n'

COUNTING = 'trial = "trials:bursts"\nrounds = 60\ngrid.rate = [0.1, 0.002, 0]\nstop.errors = 400\n'

# Every symbol of `write_bpsk` is positive, so each minus sign is a bit error.
BPSK_RECEIVER = "echo run >> calls; echo $(od -An -v -td2 | tr -cd - | wc -c)/30000"


def write_bpsk(path, amplitude):
    np.full(30_000, amplitude, "<i2").tofile(path)
    return path


def write_study(folder, text=GATED, name="study.toml"):
    (folder / "trials.py").write_text(TRIALS)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def take_calls(folder):
    """How many trials have started since the last time this was asked."""
    calls = folder / "calls"
    count = len(calls.read_text().split()) if calls.exists() else 0
    calls.unlink(missing_ok=True)
    return count


def busy_workers(folder):
    return [int(path.name.removeprefix("busy-")) for path in folder.glob("busy-*")]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
