"""Writes the files beside it: runs of release 0.1.0 on its `shrimp-hawaii` preset, cut short.

Run it as a script, with a Python that has that release installed and can import `tests.release`.
The preset has been refitted since, so later code cannot make these files.
"""

import contextlib
from pathlib import Path

import numpy as np

from gsstream import run_block
from tests.release.make_fixtures import CRASH_AT, read_samples, run_until_crash, scratch_copy

FOLDER = Path(__file__).resolve().parent
# Both changes come after the crash. They must apply to the stored model, and not to the new preset.
_SHARED = {"model": "shrimp-hawaii", "seed": 3, "buffer": 1000}
_SHARED["schedule"] = [{"at": 7000, "rho": 0.5}]
LIVE_CHANGE = {"alpha": 1.8}
RUNS = {
    "source": {**_SHARED, "samples": 8000},
    "injector": {**_SHARED, "input": "signal.i8", "rate": 44_100, "snr_db": 10},
}


def keys_of(block):
    return RUNS[block] | {"output": f"{block}.npy", "checkpoint": f"{block}.checkpoint"}


def main():
    from gsstream_blocks.injector import InjectorBlock
    from gsstream_blocks.source import Source

    np.round(50 * np.sin(np.arange(8000) / 3)).astype("i1").tofile("signal.i8")
    for block, block_class in ("source", Source), ("injector", InjectorBlock):
        run_until_crash(block_class, block, keys_of(block), LIVE_CHANGE)
        with scratch_copy():
            run_block(block, **keys_of(block))
            rest = read_samples(f"{block}.npy")[CRASH_AT::4]
        np.save(f"{block}-rest.npy", rest)


if __name__ == "__main__":
    with contextlib.chdir(FOLDER):
        main()
