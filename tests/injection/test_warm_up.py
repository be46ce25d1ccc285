"""A block's warm-up leaves nothing to compile once samples flow."""

import sys

# In a process of its own, since this one has run most kernels already.
SCRIPT = """
import numpy as np
from gsstream import jit
from gsstream.runtime.spec import build_spec

late, load = [], jit._KernelCache.load_overload
def noting(self, *arguments):
    late.append(self._dispatcher.__name__)
    return load(self, *arguments)
jit._KernelCache.load_overload = noting

signal = np.exp(0.1j * np.arange(200_000)).astype(np.complex64)
signal[9000] = 1000
for keys in {"model": "pein", "delay": 0.3}, {"model": "poisson-cluster"}:
    spec = build_spec("injector", {"input": "-", "output": "-", "snr_db": 10, "seed": 1, **keys})
    block = spec.make_block()
    block.warm_up(signal.dtype)
    assert late
    late.clear()
    block.expect_rate(5e5)
    block.process(signal)
    assert not late, late
"""


def test_the_injector_has_run_its_kernels_though_the_rate_and_the_pulses_come_later(launch):
    launch("-c", SCRIPT, program=sys.executable).finish()
