"""One run: noise is added to the signal, and the receiver reads the result."""

import math
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from gsstream.injection.injector import Injector
from gsstream.noise.base import model_from_table
from gsstream.studies.cells import Row
from gsstream.studies.margin.receiver import Receiver
from gsstream.studies.margin.signal_file import NoisyFormat, StoredSignal
from gsstream.studies.study import Arguments, Trial

# Integers leave room for the signal and this many deviations of background, which one Gaussian
# sample in two million exceeds.
_HEADROOM = 5
# Rounding adds 0.02 dB to a background whose deviation is this many integer steps.
_LEAST_STEPS = 4


@dataclass(frozen=True)
class Bench:
    """All that the runs of a search share. `levels` are keywords of the `Injector`."""

    signal: StoredSignal
    noisy: NoisyFormat
    receiver: Receiver
    levels: dict[str, Any]
    gain_db: float | None
    timeout: float
    folder: str

    def injector(self, table: Mapping[str, Any], snr_db: float, seed: int) -> Injector:
        model = model_from_table(table, folder=Path())
        return Injector(model, seed=seed, snr_db=snr_db, rate=self.signal.rate, **self.levels)

    def probe(self, table: Mapping[str, Any], snr_db: float) -> Injector:
        """An injector that has seen one sample, so that it knows its levels or has refused them."""
        injector = self.injector(table, snr_db, 0)
        injector.process(next(self.signal.pieces())[:1])
        return injector

    def gain(self, deviation: float) -> float:
        """What the noisy signal is multiplied by, if its background has this deviation."""
        if self.gain_db is not None:
            return 10 ** (self.gain_db / 20)
        if not (step := self.noisy.step):
            return 1.0
        most = (1 - step) / (self.signal.peak + _HEADROOM * deviation)
        return min(max(1.0, _LEAST_STEPS * step / deviation), most)


class ReceiverTrial(Trial):
    """Its arguments are a `Bench`, a model's table and `snr_db`."""

    def run(self, arguments: Arguments, seed: int) -> Row:
        bench = msgspec.convert(arguments["bench"], Bench)
        noise = arguments["model"], arguments["snr_db"]
        injector, deviation = bench.injector(*noise, seed), bench.probe(*noise).deviation
        gain = bench.gain(deviation)
        # Beside the signal, where it is removed even if this process is killed.
        with tempfile.TemporaryDirectory(dir=Path(bench.signal.path).parent) as scratch:
            path = Path(scratch, bench.noisy.name)
            pieces = (np.multiply(injector.process(x), gain) for x in bench.signal.pieces())
            clipped = bench.noisy.write(path, pieces, bench.signal)
            folder = bench.folder if os.path.isdir(bench.folder) else None  # A cluster may lack it.
            error_rate = bench.receiver.error_rate(path, folder, bench.timeout)
        step = bench.noisy.step
        return {
            "error_rate": error_rate,
            "total_snr_db": injector.achieved()["total_snr_db"],
            "gain_db": round(20 * math.log10(gain), 3),
            "clipped": clipped / bench.signal.length,
            "background_steps": float(f"{gain * deviation / step:.4g}") if step else None,
        }
