"""Gaussian noise whose variance follows the mains, after Katayama's model of power lines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.jit import kernel
from gsstream.noise.base import NoiseModel
from gsstream.noise.draws import SimpleEngine
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.switching import scaled_rows
from gsstream.noise.parameters import SCALE_RANGE, numbers_within
from gsstream.noise.phase import TURN, phase_step

MAX_TERMS = 16
# Half a mains cycle is tabulated at 2¹⁶ points. The sharpest term allowed then has 15 of them
# across its half-power width, and straight lines between them are off by under 0.02 dB of its peak.
_TABLE_BITS = 16
MAX_EXPONENT = 1e7


@dataclass(frozen=True, kw_only=True)
class KatayamaModel(NoiseModel):
    """White Gaussian noise of variance σ² Σ Aₗ |sin(2π f t + θₗ)|^nₗ per rail.

    The time t is 0 at sample 0. The background is the terms with nₗ = 0, which are always on. For
    a spectrum, make it the source of a `filtered` model, as the preset `katayama` does.

    Parameters
    ----------
    mains : float
        The mains frequency f, in Hz. The variance repeats at twice that.
    weight : list of float
        The peak variance Aₗ of each term, in units of σ².
    exponent : list of float
        The nₗ, from 0 to 10⁷. A larger one makes a narrower spike.
    phase_deg : list of float
        The θₗ, in degrees.
    sigma : float
        Multiplies the samples.

    Examples
    --------
    >>> model = KatayamaModel(mains=50, weight=[1, 8], exponent=[0, 2], phase_deg=[0, 0])
    >>> model.variance([0, 0.0025, 0.005]).round(6).tolist()
    [1.0, 5.0, 9.0]
    """

    kind: ClassVar[str] = "katayama"
    scale_parameters = ("sigma",)

    mains: float = 60.0
    weight: Sequence[float] = (1.0, 4.0)
    exponent: Sequence[float] = (0.0, 2.0)
    phase_deg: Sequence[float] = (0.0, 0.0)
    sigma: float = 1.0

    def __post_init__(self) -> None:
        self.check_ranges(mains=(1e-3, 1e9), sigma=SCALE_RANGE)
        ranges = {"weight": (0, 1e12), "exponent": (0, MAX_EXPONENT), "phase_deg": (-360, 360)}
        for name, limits in ranges.items():
            values = numbers_within(name, getattr(self, name), limits, MAX_TERMS)
            object.__setattr__(self, name, values)
        if not len(self.weight) == len(self.exponent) == len(self.phase_deg):
            raise InputError("weight, exponent and phase_deg must be lists of one length")
        if not any(self.weight):
            raise InputError("weight must be above 0 in some term")

    def variance(self, seconds: Sequence[float] | np.ndarray) -> np.ndarray:
        """The variance per rail at these times.

        Parameters
        ----------
        seconds : sequence of float
            Times from the stream's first sample.
        """
        angles = 2 * np.pi * self.mains * np.asarray(seconds)[:, None] + np.radians(self.phase_deg)
        return self.sigma**2 * (np.abs(np.sin(angles)) ** self.exponent * self.weight).sum(axis=1)

    def _half_cycle(self) -> np.ndarray:
        return self.variance(np.linspace(0, 0.5 / self.mains, (1 << _TABLE_BITS) + 1))

    @property
    def background_power(self) -> float:
        terms = zip(self.weight, self.exponent, strict=True)
        return self.sigma**2 * sum(weight for weight, exponent in terms if not exponent)

    def scaled_bursts(self, factor: float) -> Self:
        terms = zip(self.weight, self.exponent, strict=True)
        weight = tuple(peak * factor**2 if exponent else peak for peak, exponent in terms)
        return self if weight == self.weight else replace(self, weight=weight)

    def during_burst(self) -> NoiseModel:
        return GaussianModel(gamma=math.sqrt(self._half_cycle().max() / 2))

    @property
    def needs_rate(self) -> bool:
        return True

    def check_rate(self, rate: float | None) -> None:
        """Refuse a rate at which the upper half of the narrowest spike could be missed."""
        super().check_rate(rate)
        sharpest = max(n for weight, n in zip(self.weight, self.exponent, strict=True) if weight)
        width = math.acos(0.5 ** (1 / max(sharpest, 1))) / (math.pi * self.mains)
        if rate and width * rate < 1:
            raise InputError(
                f"a spike of {width:.3g} s (exponent {sharpest:g}) needs a sample rate of at least "
                f"{math.ceil(1 / width):,} Hz, not {rate:,.10g} Hz"
            )

    def make_engine(self, sampling: Sampling) -> Engine:
        return KatayamaEngine(self, sampling)


class KatayamaEngine(SimpleEngine[KatayamaModel]):
    def set_model(self, model: KatayamaModel) -> None:
        if model != getattr(self, "model", None):
            assert self.sampling.rate is not None
            self._deviations = np.sqrt(model._half_cycle())
            self._step = phase_step(2 * model.mains, self.sampling.rate)
        super().set_model(model)

    def fill(self, out: np.ndarray, index: int) -> int:
        self._index = index
        return super().fill(out, index)

    def sample(self) -> np.ndarray:
        normals, phase = self.draws.normal(), self._index * self._step % TURN
        self._index += len(normals)
        path = _follow(self._deviations, np.uint64(phase), np.uint64(self._step), len(normals))
        return scaled_rows(normals, path)


@kernel()
def _follow(deviations: np.ndarray, phase: np.uint64, step: np.uint64, count: int) -> np.ndarray:
    """The deviation of each of `count` samples, from the table of half a cycle."""
    path = np.empty(count)
    for n in range(count):
        point = phase >> np.uint64(64 - _TABLE_BITS)
        share = np.int64((phase << np.uint64(_TABLE_BITS)) >> np.uint64(32)) * 2.0**-32
        low, high = deviations[point], deviations[point + np.uint64(1)]
        path[n] = low + share * (high - low)
        phase += step
    return path
