"""What every estimator returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gsstream.noise.gs.model import GSModel

PARAMETERS = GSModel.parameter_names()


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A fitted model, how far it can be trusted, and what else was seen in the samples.

    `model` is None when nothing can be known. Parameters named in `unknown` are not determined by
    the data: the model holds a value for them only so that it can be used, and `to_dict` gives
    null. `stderr` has one standard error for each parameter, in its own unit (a list for
    `correlation`), or None. `samples` counts the finite samples taken in and `skipped` the NaN and
    infinite ones. `offset` is the DC level that was removed, `bursts` the burst statistics, and
    `alarms` the sample indices of recent change alarms.

    >>> Estimate(model=None, samples=0, method="ml").to_dict()["model"]["alpha"] is None
    True
    """

    model: GSModel | None
    samples: int
    method: str
    stderr: Mapping[str, Any] = field(default_factory=lambda: dict.fromkeys(PARAMETERS))
    warnings: tuple[str, ...] = ()
    unknown: tuple[str, ...] = ()
    skipped: int = 0
    offset: float | complex | None = None
    bursts: Mapping[str, Any] | None = None
    alarms: tuple[int, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The estimate as strict JSON data. A complex offset is `[I, Q]`."""
        values = self.model.to_dict() if self.model else {}
        known = {name: None if name in self.unknown else values.get(name) for name in PARAMETERS}
        return _plain(
            {
                "model": known,
                "stderr": {name: self.stderr.get(name) for name in PARAMETERS},
                "order": known["correlation"] and len(known["correlation"]),
                "samples": self.samples,
                "skipped": self.skipped,
                "method": self.method,
                "offset": self.offset,
                "bursts": self.bursts,
                "alarms": self.alarms,
                "warnings": self.warnings,
            }
        )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = (value.real, value.imag)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
