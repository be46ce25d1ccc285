"""The Gaussian-Student model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

from gsstream.model.base import NoiseModel

MAX_ORDER = 32


@dataclass(frozen=True, kw_only=True)
class GSModel(NoiseModel):
    kind: ClassVar[str] = "gs"

    alpha: float
    gamma_g: float
    gamma_s: float
    rho: float
    correlation: Sequence[float] = (1.0,)

    def __post_init__(self) -> None:
        object.__setattr__(self, "correlation", tuple(map(float, self.correlation)))

    @property
    def order(self) -> int:
        return len(self.correlation)

    @property
    def background_power(self) -> float:
        return 2 * self.gamma_g**2

    @property
    def gsnr_power(self) -> float:
        return 2 * (self.gamma_g**2 + self.gamma_s**self.alpha)

    def scaled(self, factor: float) -> Self:
        return self.replace(gamma_g=self.gamma_g * factor, gamma_s=self.gamma_s * factor)
