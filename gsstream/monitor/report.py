"""A monitor's report. The table, the JSON, the metrics and the dashboard are all made from it."""

from typing import Any

import msgspec

from gsstream.monitor.calibration import Calibration
from gsstream.monitor.measurements import Measurements


class Parameters(msgspec.Struct):
    """GS estimates, standard errors or true values; None for what is not known."""

    alpha: float | None = None
    gamma_g: float | None = None
    gamma_s: float | None = None
    rho: float | None = None
    correlation: list[float | None] | None = None

    def by_name(self) -> dict[str, float | None]:
        scalars = msgspec.structs.asdict(self)
        row = scalars.pop("correlation") or []
        return scalars | {f"correlation_{lag}": row[lag] for lag in range(1, len(row))}


class Runs(msgspec.Struct):
    """Unbroken runs of samples above a threshold: a diagnostic of the GS fit, in samples."""

    threshold: float
    rate: float
    mean_icl: float | None
    mean_cil: float | None


class Calibrated(msgspec.Struct):
    """The `level` that 0 dBFS stands for, and each channel's two levels in that unit."""

    level: float
    unit: str
    density_unit: str
    background: list[float | None]
    total: list[float | None]

    @classmethod
    def of(cls, channels: list[Measurements], calibration: Calibration) -> "Calibrated":
        return cls(
            *(calibration.level, calibration.unit, calibration.density_unit),
            [calibration.convert(measured.background_dbfs) for measured in channels],
            [calibration.convert(measured.total_dbfs) for measured in channels],
        )


class Errors(msgspec.Struct):
    mean: float
    worst: float  # the 95th percentile


class TwinScore(msgspec.Struct):
    """By how many dB the twin misleads a receiver, and what a perfect twin would score."""

    receiver_error_db: Errors
    chance_error_db: Errors


class Report(msgspec.Struct, kw_only=True):
    """The manual's page on monitoring describes each key."""

    model: Parameters
    stderr: Parameters
    order: int | None = None
    samples: int = 0
    skipped: int = 0
    method: str = ""
    offset: float | list[float] | None = None  # [I, Q] for a complex stream
    bursts: Runs | None = None
    alarms: list[int] = []
    warnings: list[str] = []
    codes: list[str] = []
    index: int = 0
    rate: float | None = None
    truth: Parameters | None = None
    measured: Measurements | None = None
    channels: list[Measurements] | None = None
    twin: dict[str, Any] | None = None
    twin_index: int | None = None
    twin_score: TwinScore | None = None
    time: float = 0.0
    facts: dict[str, str] = {}
    utc: str | None = None
    alarms_utc: list[str | None] = []
    calibrated: Calibrated | None = None

    @classmethod
    def from_dict(cls, plain: Any) -> "Report":
        return msgspec.convert(plain, cls)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data."""
        return msgspec.to_builtins(self, enc_hook=float)

    @property
    def all_channels(self) -> list[Measurements]:
        return self.channels or ([self.measured] if self.measured else [])

    @property
    def calibration(self) -> Calibration:
        stated = self.calibrated
        return Calibration(stated.level, stated.unit) if stated else Calibration()
