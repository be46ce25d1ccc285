"""What every estimator returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gsstream.noise.gs.model import GSModel
from gsstream.notices import Notice

PARAMETERS = GSModel.parameter_names()


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A fitted model, how far it can be trusted, and what else was seen in the samples.

    Attributes
    ----------
    model : GSModel or None
        None when nothing can be known, as for silence.
    samples : int
        The finite samples taken in.
    method : str
        The method that gave `model`. Under "auto", it is the one that was chosen.
    stderr : mapping
        The standard error of each parameter in its own unit (a list for `correlation`), or None.
    warnings : tuple of str
        Sentences on what is wrong with the input, or with the model as a description of it.
    codes : tuple of str
        A stable name for each warning, in the same order; see `gsstream.notices.WARNING_CODES`.
    unknown : tuple of str
        The parameters that the data do not determine. The model holds a value for them only so
        that it can be used, and `to_dict` gives null.
    skipped : int
        The NaN and infinite samples.
    offset : float, complex or None
        The DC level that was removed, in the units of the samples.
    bursts : mapping or None
        A diagnostic of the fit, on unbroken runs of samples: the `threshold` of 6 robust standard
        deviations, the `rate` of runs for each sample, and their mean length and gap in samples
        (`mean_icl` and `mean_cil`). The burst rate of a channel is that of `measure_noise`.
    alarms : tuple of int
        The sample indices of the latest change alarms.

    Examples
    --------
    >>> Estimate(model=None, samples=0, method="ml").to_dict()["model"]["alpha"] is None
    True
    """

    model: GSModel | None
    samples: int
    method: str
    stderr: Mapping[str, Any] = field(default_factory=lambda: dict.fromkeys(PARAMETERS))
    warnings: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    unknown: tuple[str, ...] = ()
    skipped: int = 0
    offset: float | complex | None = None
    bursts: Mapping[str, Any] | None = None
    alarms: tuple[int, ...] = ()

    @property
    def notices(self) -> list[Notice]:
        """Each warning with its code."""
        return list(map(Notice, self.codes or [""] * len(self.warnings), self.warnings))

    def with_notices(self, *notices: Notice) -> Self:
        """A copy whose warnings are these."""
        codes = tuple(notice.code for notice in notices)
        return replace(self, warnings=tuple(notice.text for notice in notices), codes=codes)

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
                "codes": self.codes,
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
