"""How loud injected noise is: from a ratio and a signal power to a gain."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel
from gsstream.noise.generator import NoiseGenerator
from gsstream.quantities import as_band
from gsstream.validation import check_keys, finite_number, positive_number

MAX_RATIO_DB = 200.0
RATIO_NAMES = ("snr_db", "gsnr_db", "ebn0_db")
GAIN_NAMES = (
    *RATIO_NAMES,
    "level_dbfs",
)  # Each sets the gain of the noise, so they exclude each other.


@dataclass(frozen=True)
class Background:
    """What the ratios are counted against, per rail and before any gain.

    Attributes
    ----------
    power : float
        The power of the background within the level's band, or all of it without a band.
    bandwidth : float or None
        The width in Hz over which `power` is counted, if the sample rate is known.
    deviation : float
        The standard deviation of the background, over all frequencies.
    is_burst : bool
        Whether the noise has no background, so that this is its power while a burst is on.
    """

    power: float
    bandwidth: float | None
    deviation: float
    is_burst: bool


@dataclass(frozen=True)
class Level:
    """The settings that decide how loud the noise is. `Injector` describes each."""

    snr_db: float | None = None
    gsnr_db: float | None = None
    signal_power: float | None = None
    clip: float | None = None
    enabled: bool = True
    ebn0_db: float | None = None
    bit_rate: float | None = None
    band: tuple[float, float] | None = None
    level_dbfs: float | None = None
    burst_gain_db: float | None = None
    gain_db: float | None = None

    def __post_init__(self) -> None:
        ratios = [name for name in GAIN_NAMES if getattr(self, name) is not None]
        if len(ratios) > 1:
            raise InputError(f"give {ratios[0]} or {ratios[1]}, not both")
        others = [name for name in ("burst_gain_db", "gain_db") if getattr(self, name) is not None]
        for name in (*ratios, *others):
            if abs(value := finite_number(name, getattr(self, name))) > MAX_RATIO_DB:
                raise InputError(f"{name} must be within ±{MAX_RATIO_DB:g} dB, not {value:g}")
        for name in ("signal_power", "clip", "bit_rate"):
            if getattr(self, name) is not None:
                positive_number(name, getattr(self, name))
        if not isinstance(self.enabled, bool):
            raise InputError(f"enabled must be true or false, not {self.enabled!r:.80}")
        if self.ebn0_db is not None and self.bit_rate is None:
            raise InputError("ebn0_db needs the bits a second; give bit_rate, or --bit-rate")
        if self.band is not None:
            object.__setattr__(self, "band", as_band("band", self.band))
            if self.gsnr_db is not None:
                raise InputError("gsnr_db is not defined within a band; use snr_db, or unset band")

    @cached_property
    def follows_signal(self) -> bool:
        """Whether a ratio is set, so that the gain depends on the signal's power."""
        return any(getattr(self, name) is not None for name in RATIO_NAMES)

    @cached_property
    def sets_gain(self) -> bool:
        """Whether the noise has another level than the model's own scales give it."""
        return self.follows_signal or self.level_dbfs is not None

    @cached_property
    def signal_gain(self) -> float:
        """What the signal is multiplied by."""
        return 10 ** ((self.gain_db or 0) / 20)

    def played(self, model: NoiseModel) -> NoiseModel:
        """The model with the burst gain. The level counts the background of the model without."""
        return model.with_burst_gain(self.burst_gain_db or 0)

    @property
    def needs_rate(self) -> bool:
        """Whether it states frequencies."""
        return self.band is not None or self.bit_rate is not None

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain values, with None for those that are not set."""
        return {**asdict(self), "band": self.band and list(self.band)}

    def revised(self, changes: Mapping[str, Any]) -> Self:
        """A copy with changes. Setting a ratio or `level_dbfs` unsets the others."""
        check_keys(changes, LEVEL_NAMES, "parameter")
        sets_ratio = any(changes.get(name) is not None for name in GAIN_NAMES)
        unset: dict[str, Any] = dict.fromkeys(GAIN_NAMES if sets_ratio else ())
        return replace(self, **{**unset, **changes})

    def checked_for(self, model: NoiseModel) -> Self:
        """Refuse a ratio or a burst gain that the model does not define."""
        self.played(model)
        if self.gsnr_db is not None:
            model.gsnr_terms()
        return self

    def check_rate(self, rate: float | None, is_complex: bool = True) -> None:
        """Raise InputError if the level has no meaning in a stream at `rate` Hz."""
        if rate is None:
            if self.needs_rate:
                name = "band" if self.band else "bit_rate"
                raise InputError(f"{name} needs the signal's sample rate; give rate, or --rate")
        elif self.band:
            (low, high), lowest = self.band, -rate / 2 if is_complex else 0
            if low < lowest or high > rate / 2:
                raise InputError(
                    f"band {low:g}:{high:g} reaches outside the {lowest:g} to {rate / 2:g} Hz that "
                    f"{'samples' if is_complex else 'real samples'} at {rate:g} Hz can hold"
                )

    def background(self, model: NoiseModel, stream: NoiseGenerator) -> Background:
        """The background of `model` in such a stream, or an InputError if no gain can suit it."""
        rate, is_complex = stream.rate, stream.dtype.kind == "c"
        self.check_rate(rate, is_complex)
        stream.check_model(model)

        def power_within(noise: NoiseModel, low: float | None, high: float | None) -> float:
            return noise.background_in_band(
                low, high, rate, is_complex, center=stream.center, channels=stream.channels
            )

        has_background = power_within(model, None, None) or model.background_power
        steady = model if has_background else model.during_burst()
        power = whole = power_within(steady, None, None)
        bandwidth = rate and (rate if is_complex else rate / 2)
        if self.band:
            power, bandwidth = power_within(steady, *self.band), self.band[1] - self.band[0]
        if not power > 0 and self.sets_gain:
            where = "the band" if self.band else "this stream"
            raise InputError(
                f"this {model.kind} noise has no power in {where}, so it has no SNR or level"
            )
        return Background(power, bandwidth, math.sqrt(whole), steady is not model)

    def gain(
        self, model: NoiseModel, background: Background, power: float | None, full_scale: float
    ) -> float:
        """What to multiply the model's noise by.

        `power` is that of the signal as it comes in, and `full_scale` that of 0 dBFS, per rail.
        """
        if not self.enabled:
            return 0.0
        if self.level_dbfs is not None:
            return math.sqrt(full_scale / background.power) * 10 ** (self.level_dbfs / 20)
        if not self.follows_signal:
            return 1.0
        if power is None:
            return 0.0
        if self.gsnr_db is not None:
            return self.signal_gain * _gain_for_gsnr(model, power * 10 ** (-self.gsnr_db / 10))
        if self.ebn0_db is None:
            assert self.snr_db is not None
            snr_db = self.snr_db
        else:
            snr_db = self.ebn0_db - self.ebn0_over_snr_db(background)
        return self.signal_gain * math.sqrt(power / background.power) * 10 ** (-snr_db / 20)

    def ebn0_over_snr_db(self, background: Background) -> float:
        """Eb is the signal's power over the bit rate, and N0 the noise's over its bandwidth."""
        assert background.bandwidth is not None
        assert self.bit_rate is not None
        return 10 * (math.log10(background.bandwidth) - math.log10(self.bit_rate))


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
