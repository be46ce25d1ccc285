"""How loud injected noise is: from a ratio and a signal power to a gain."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.validation import check_keys, finite_number, positive_number

MAX_RATIO_DB = 200.0


@dataclass(frozen=True)
class Level:
    snr_db: float | None = None
    gsnr_db: float | None = None
    signal_power: float | None = None
    clip: float | None = None
    enabled: bool = True

    def __post_init__(self) -> None:
        if self.snr_db is not None and self.gsnr_db is not None:
            raise InputError("give snr_db or gsnr_db, not both")
        for name in ("snr_db", "gsnr_db"):
            value = getattr(self, name)
            if value is not None and abs(finite_number(name, value)) > MAX_RATIO_DB:
                raise InputError(f"{name} must be within ±{MAX_RATIO_DB:g} dB, not {value:g}")
        for name in ("signal_power", "clip"):
            if (value := getattr(self, name)) is not None:
                positive_number(name, value)
        if not isinstance(self.enabled, bool):
            raise InputError(f"enabled must be true or false, not {self.enabled!r:.80}")

    @property
    def follows_signal(self) -> bool:
        return self.snr_db is not None or self.gsnr_db is not None

    def revised(self, changes: Mapping[str, Any]) -> Self:
        """A copy with changes. Setting one of the two ratios unsets the other."""
        check_keys(changes, LEVEL_NAMES, "parameter")
        sets_ratio = changes.get("snr_db") is not None or changes.get("gsnr_db") is not None
        unset: dict[str, Any] = {"snr_db": None, "gsnr_db": None} if sets_ratio else {}
        return replace(self, **{**unset, **changes})

    def checked_for(self, model: NoiseModel) -> Self:
        """Refuse a ratio that the model does not define."""
        self.gain(model, self.signal_power or 1.0, 1, even_if_off=True)
        return self

    def gain(
        self, model: NoiseModel, power: float | None, rails: int, even_if_off: bool = False
    ) -> float:
        """What to multiply the model's noise by, for a signal of this power over all rails."""
        if not (self.enabled or even_if_off):
            return 0.0
        if not self.follows_signal:
            return 1.0
        if power is None:
            return 0.0
        if self.gsnr_db is not None:
            return _gain_for_gsnr(model, power / rails * 10 ** (-self.gsnr_db / 10))
        assert self.snr_db is not None
        if not model.background_power:
            raise InputError(f"this {model.kind} noise has no background, so it has no SNR")
        return math.sqrt(power / rails / model.background_power) * 10 ** (-self.snr_db / 20)


LEVEL_NAMES = tuple(field.name for field in fields(Level))


def _gain_for_gsnr(model: NoiseModel, noise_power: float) -> float:
    """Solve Σ c·gᵉ = noise_power by Newton's method in logarithms, where it is convex."""
    terms, target = model.gsnr_terms(), math.log(noise_power)
    log_gain = min((target - log_c) / exponent for log_c, exponent in terms)
    for _ in range(50):
        shares = [(math.exp(log_c + e * log_gain - target), e) for log_c, e in terms]
        total = sum(share for share, _ in shares)
        if total < 1 + 1e-12:
            break
        log_gain -= math.log(total) * total / sum(share * e for share, e in shares)
    return math.exp(min(log_gain, 700))
