"""The kernels in a fresh process, on a plainer processor and with nowhere to keep a cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import gsstream
from gsstream.noise.gs.reference import reference_samples
from tests.noise.gs.gs_theory import DTYPES, PAPER
from tests.noise.gs.test_fast_path import assert_follows, wide

SCRIPT = f"""
import sys
import numpy as np
import gsstream

assert gsstream.__file__.startswith(sys.argv[1])
model, streams = gsstream.GSModel(**{PAPER.to_dict()}), {{}}
for dtype in {DTYPES}:
    noise = gsstream.NoiseGenerator(model, seed=1, dtype=dtype)
    streams[dtype] = noise.generate(20_000)
    noise.reset()
    assert np.array_equal(np.concatenate([noise.generate(200) for _ in range(100)]), streams[dtype])
np.savez("streams.npz", **streams)
"""


def test_generic_processor_and_read_only_install(tmp_path):
    package = tmp_path / "gsstream"
    shutil.copytree(
        Path(gsstream.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # Permissions do not stop root, but a file in the place of a folder does.
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    home = tmp_path / "home"
    home.touch()
    environment = {name: v for name, v in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"NUMBA_CPU_NAME": "generic", "HOME": str(home), "XDG_CACHE_HOME": str(home)}
    environment["PYTHONPATH"] = str(tmp_path)
    command = [sys.executable, "-c", SCRIPT, str(package)]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    assert not list(tmp_path.rglob("*.nbi"))
    with np.load(tmp_path / "streams.npz") as streams:
        for dtype in DTYPES:
            expected = reference_samples(PAPER, 1, 0, 20_000, np.empty(0, wide(dtype)))
            assert_follows(streams[dtype], expected)
