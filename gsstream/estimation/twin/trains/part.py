"""A pulse train as a part of a twin, whose level, spectrum and spread the fit may still move."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gsstream.estimation.twin.parts import RULES, Part, rounded
from gsstream.estimation.twin.spectra import Spectrum
from gsstream.estimation.twin.trains.estimate import Train
from gsstream.noise.kinds.pulse_shape import envelope_peak
from gsstream.noise.kinds.pulse_train import PulseTrainModel

_LONGEST_FITTED = 1 << 14  # samples from pulse to pulse; a simulation holds too few rarer ones
_CEILING_DB = 12.0  # Man-made pulses are bounded, so the fit starts with a ceiling within reach.


@dataclass(frozen=True, kw_only=True)
class TrainPart(Part):
    """Its response holds the gains of the shape, and its one deviation is the spread."""

    train: Train

    @classmethod
    def of(cls, name: str, train: Train) -> Self:
        is_fixed = train.is_exact or train.period / len(train.group) > _LONGEST_FITTED
        spread = math.log(max(train.spread_db, math.exp(RULES["log_deviation"].lowest)))
        part = Part.start(
            *(name, Spectrum(*train.shape.T[:2]), np.zeros(1)),
            log_deviation=spread,
            ceiling_db=[] if is_fixed else _CEILING_DB,
        )
        return cls(**vars(replace(part, is_fixed=is_fixed)), train=train)

    def pulses(self, rate: float, cycle: float | None = None) -> PulseTrainModel:
        """With figures rounded for a reader. `cycle` is the frequency of the twin's profiles."""
        train, level_db = self.train, self.response.level_db
        shape = np.column_stack((self.points, level_db, train.shape[:, 2]))
        is_locked = cycle and train.timing == "periodic" and abs(cycle * train.period - 1) < 1e-3
        keys: dict[str, Any] = {"period": rounded(train.period / rate, 3)}
        if train.timing == "periodic":
            period = 1 / rounded(cycle * rate, 12) if cycle and is_locked else train.period / rate
            keys["period"] = period if is_locked else rounded(period, 9)
            keys["jitter"] = rounded(train.jitter / rate, 2)
            keys["delay"] = rounded(train.delay / rate, 5)
            keys["phase_step"] = round(train.phase_step, 3)
        if len(train.group) > 1:
            times, gains, degrees = train.group.T
            columns = rounded(times / rate, 5), np.round(gains, 1) + 0, np.round(degrees) + 0
            keys["group"] = np.transpose(columns).tolist()
        if len(self.values["ceiling_db"]):
            keys["ceiling_db"] = round(float(self.values["ceiling_db"][0]), 1)
        gains = np.round(level_db - level_db.max(), 1) + 0
        columns = rounded(self.points * rate, 5), gains, np.round(shape[:, 2]) + 0
        return PulseTrainModel(
            shape=np.transpose(columns).tolist(),
            width=rounded(train.width / rate),
            amplitude=rounded(envelope_peak(shape, train.width) * 10 ** (level_db.max() / 20)),
            spread_db=round(float(self.deviation_db.sum()), 1),
            phase=train.phase,
            timing=train.timing,
            **keys,
        )

    def model(
        self,
        rate: float,
        cycle: float | None,
        ceiling: float | None = None,
        others: Sequence[Part] = (),
        **array: Any,
    ) -> PulseTrainModel:
        model = self.pulses(rate, cycle)
        if not (ceiling and model.spread_db):
            return model
        ceiling_db = round(20 * math.log10(ceiling / model.amplitude), 1)
        return replace(model, ceiling_db=min(ceiling_db, model.ceiling_db or math.inf))
