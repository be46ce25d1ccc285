"""The parameters of the GS model, which are all that its densities and its engine need."""

from collections.abc import Sequence
from dataclasses import dataclass

from gsstream.noise.correlation import checked_correlation
from gsstream.noise.parameters import PROBABILITY_RANGE, SCALE_RANGE, check_ranges

# Under 0.1 most impulses overflow a float32; at 1e6 the Student part is Gaussian.
ALPHA_RANGE = (0.1, 1e6)


@dataclass(frozen=True, kw_only=True)
class GSParameters:
    alpha: float
    gamma_g: float
    gamma_s: float
    rho: float
    correlation: Sequence[float] = (1.0,)

    def __post_init__(self) -> None:
        check_ranges(
            self, alpha=ALPHA_RANGE, gamma_g=SCALE_RANGE, gamma_s=SCALE_RANGE, rho=PROBABILITY_RANGE
        )
        object.__setattr__(self, "correlation", checked_correlation(self.correlation))

    @property
    def order(self) -> int:
        """The order p: how many consecutive samples have a joint law."""
        return len(self.correlation)

    @property
    def background_power(self) -> float:
        return 2 * self.gamma_g**2
