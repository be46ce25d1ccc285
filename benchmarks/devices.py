"""What `soapy://` costs beside a pipe, at 20 MS/s, as a Markdown table.

python -m benchmarks.devices

The radio is the tests' driver, which keeps real time and only clears memory, so a real driver's own
work is not counted. Nor is that of the pipe's other end.
"""

import os
import statistics
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import psutil

from tests.devices.stand_ins import can_build_driver, soapy_environment
from tests.processes import ANY_PORT, GSSTREAM, Process, status_when

RATE, SECONDS, RUNS = 20_000_000, 2, 3
BLOCK = 1 << 15  # samples that the pipe's other end moves at a time
RADIO = "soapy://test,paced=1,zeros=1?frequency=100M&gain=0"
LEVEL = ("--snr-db", "20", "--signal-power", "0.01", "--model", "gaussian")
CASES = {
    "`record` from it": ("record", "{}", os.devnull),
    "`inject` from it": ("inject", "{}", os.devnull, *LEVEL),
    "`generate` into it": ("generate", "{}", "--model", "gaussian", "--set", "gamma=0.01"),
}


def keep_pace(move) -> None:
    due = time.monotonic()
    try:
        while move():
            due = max(due, time.monotonic() - 0.02) + BLOCK / RATE
            time.sleep(max(due - time.monotonic(), 0))
    except (OSError, ValueError):  # The block has ended.
        pass


def cpu_nanoseconds(arguments: tuple[str, ...], end: str, environment: dict[str, str]) -> float:
    """The block's CPU time for a sample, once it is running."""
    command = [GSSTREAM, *(argument.format(end) for argument in arguments), "--rate", RATE]
    block = Process([*command, "--control", ANY_PORT], stdin=subprocess.PIPE, env=environment)
    zeros, pipes = bytes(8 * BLOCK), block.popen
    sends = arguments[0] == "generate"
    move = (lambda: pipes.stdout.read(len(zeros))) if sends else lambda: pipes.stdin.write(zeros)
    if end == "-":
        threading.Thread(target=keep_pace, args=(move,), daemon=True).start()
    try:
        control, marks = block.control(), []
        status_when(control, lambda status: status["samples"] > RATE / 4)
        for pause in (SECONDS, 0):
            times = psutil.Process(pipes.pid).cpu_times()
            marks.append((times.user + times.system, control.get()["status"]["samples"]))
            time.sleep(pause)
    finally:
        block.kill()
    return 1e9 * (marks[1][0] - marks[0][0]) / (marks[1][1] - marks[0][1])


def main() -> None:
    if not can_build_driver():
        print("skipped: g++ or SoapySDR's headers are not installed")
        return
    print("| At 20 MS/s | `soapy://`, ns of CPU a sample | A pipe | Ratio |")
    print("|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | soapy_environment(Path(folder))
        for name, arguments in CASES.items():
            runs = [
                [cpu_nanoseconds(arguments, end, environment) for end in (RADIO, "-")]
                for _ in range(RUNS)
            ]
            radio, pipe = map(statistics.median, zip(*runs, strict=True))
            print(f"| {name} | {radio:.1f} | {pipe:.1f} | {radio / pipe:.2f} |")


if __name__ == "__main__":
    main()
