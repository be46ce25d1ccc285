"""One run: noise is added to the signal, and the receiver reads the result."""

import math
import os
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from gsstream.injection.injector import Injector
from gsstream.noise.base import NoiseModel, model_from_table
from gsstream.studies.cells import Row
from gsstream.studies.margin.cautions import not_repeated
from gsstream.studies.margin.power import power_of
from gsstream.studies.margin.receiver import Receiver
from gsstream.studies.margin.signal_file import NoisyFormat, StoredSignal
from gsstream.studies.margin.transmitter import Transmitter
from gsstream.studies.study import Arguments, Trial
from gsstream.suppression.suppressor import suppress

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
    transmitter: Transmitter | None = None

    def injector(self, model: NoiseModel, snr_db: float, seed: int) -> Injector:
        return Injector(model, seed=seed, snr_db=snr_db, rate=self.signal.rate, **self.levels)

    def probe(self, model: NoiseModel, snr_db: float = 0) -> Injector:
        """An injector that has seen one sample, so that it knows its levels or has refused them."""
        injector = self.injector(model, snr_db, 0)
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
    """Its arguments are a `Bench`, a model's table, `snr_db`, and whether it is `suppressed`."""

    @not_repeated()
    def run(self, arguments: Arguments, seed: int) -> Row:
        bench, sent = msgspec.convert(arguments["bench"], Bench), {}
        model, snr_db = model_from_table(arguments["model"], folder=Path()), arguments["snr_db"]
        folder = bench.folder if os.path.isdir(bench.folder) else None  # A cluster may lack it.
        # Beside the signal, where it is removed even if this process is killed.
        with tempfile.TemporaryDirectory(dir=Path(bench.signal.path).parent) as scratch:
            if bench.transmitter:
                signal = bench.transmitter.send(seed, Path(scratch), folder, bench.timeout)
                bench.transmitter.check_alike(signal, bench.signal)
                bench, sent = (
                    replace(bench, signal=signal),
                    {"signal_power": power_of(signal.pieces())},
                )
            injector = bench.injector(model, snr_db, seed)
            deviation = bench.probe(model, snr_db).deviation
            gain, path = bench.gain(deviation), Path(scratch, bench.noisy.name)
            noisy: Iterable[np.ndarray] = map(injector.process, bench.signal.pieces())
            if arguments.get("suppressed"):
                noisy = [suppress(np.concatenate(list(noisy)), rate=bench.signal.rate)]
            clipped = bench.noisy.write(path, (np.multiply(x, gain) for x in noisy), bench.signal)
            error_rate = bench.receiver.error_rate(path, folder, bench.timeout)
        step = bench.noisy.step
        return {
            "error_rate": error_rate,
            "total_snr_db": injector.achieved()["total_snr_db"],
            "gain_db": round(20 * math.log10(gain), 3),
            "clipped": clipped / bench.signal.length,
            "background_steps": float(f"{gain * deviation / step:.4g}") if step else None,
            **sent,
        }
