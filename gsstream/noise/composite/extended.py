"""A model of a recording, carried on beyond that recording's band."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.adapters.conversion import Conversion
from gsstream.noise.adapters.extension import EdgeBand, ExtendingResampler
from gsstream.noise.base import NoiseModel, check_nesting, with_children
from gsstream.noise.composite.filtered import FilteredModel
from gsstream.noise.cost import Cost
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.model_engine import ModelEngine

_CELLS, _SMOOTHED_CELLS = 128, 5  # up to half the rate; a median over a few passes under tones
_USABLE_SHARE = 0.9  # of half the rate, beyond which an anti-alias filter has set in
# The edge is the last frequency that is at most this far under the median of the band below it,
# and is not in a stop band.
_ROLL_OFF_DB, _STOP_BAND_DB = 10, 35
_EDGE_BAND = 0.7  # From this share of the edge up to it, the source gives the level and the bursts.
_CROSSOVER = 1.05, 1.1, 1.2, 1.4  # times the edge; where the extension makes up for the roll-off
_WITHIN_DB = -40.0  # of the extension, within the usable band


class _Side(NamedTuple):
    """One side of a source's spectrum. Frequencies are in Hz from 0, and levels in dB."""

    edge: float
    level_db: float
    frequencies: np.ndarray
    spectrum_db: np.ndarray


@dataclass(frozen=True, kw_only=True)
class ExtendedModel(NoiseModel):
    """A twin whose background and bursts go on across the whole band of any stream.

    Beyond the usable band of its recording it adds white Gaussian noise, whose power follows that
    near the edge of this band. That is an assumption, and nothing that was recorded.

    Parameters
    ----------
    source : NoiseModel
        A twin, a recording, or any other model with a `source_rate`.

    Examples
    --------
    >>> from gsstream import load_model
    >>> model = ExtendedModel(source=load_model("sferics-twin"))
    >>> model.background_in_band(500e3, 510e3, 2e6, False) > 0
    True
    """

    kind: ClassVar[str] = "extended"
    scale_parameters = ("source",)
    makes_channels = True

    source: NoiseModel

    def __post_init__(self) -> None:
        check_nesting(self)
        if not _has_source_rate(self.source):
            raise InputError(f"source needs a source_rate, which this {self.source.kind} lacks")

    @property
    def needs_rate(self) -> bool:
        return True

    def check_rate(self, rate: float | None) -> None:
        self.source.check_rate(rate)

    def source_sampling(self, sampling: Sampling) -> Sampling:
        return sampling if sampling.rate else self.source.source_sampling(sampling)

    def held_sampling(self, sampling: Sampling) -> Sampling:
        return self.source.source_sampling(sampling)

    def conversion(self, sampling: Sampling) -> Conversion:
        own = self.held_sampling(sampling)
        return Conversion(own, sampling, own.rate or 1, sampling.rate or 1, is_extended=True)

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        return self.conversion(sampling).cost(held[0]).plus(5)

    @property
    def background_power(self) -> float:
        return self.background_in_band(None, None, None, False, channels=self.channels or 1)

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        conversion = self.conversion(sampling)
        band, added = _extension(self.source, conversion)
        power = band.background * conversion.power_ratio / sampling.rails
        recorded = conversion.background(edges, self.source.background_in_cells)
        return recorded + power * added.background_in_cells(edges, replace(sampling, center=None))

    def make_engine(self, sampling: Sampling) -> Engine:
        return ExtendedEngine(self, sampling)


def extended(model: NoiseModel) -> NoiseModel:
    """The model with each twin or recording in it extended; itself if it holds none."""
    if isinstance(model, ExtendedModel):
        return model
    # Each part of a scenario has a level and an edge of its own.
    if _has_source_rate(model) and not model.plays_in_turn:
        return ExtendedModel(source=model)
    return with_children(model, extended)


def _has_source_rate(model: NoiseModel) -> bool:
    return bool(model.source_sampling(Sampling(0, np.dtype(float))).rate)


def _extension(source: NoiseModel, conversion: Conversion) -> tuple[EdgeBand, FilteredModel]:
    """What the extension follows, and its noise at a power of 1 a rail."""
    is_complex = min(conversion.source.rails, conversion.stream.rails) == 2
    band, sides = _edges(source, conversion.source_rate, is_complex)
    points = _crossover(sides[0], sides[0], conversion.source_rate)
    if is_complex:
        lower = _crossover(sides[1], sides[0], conversion.source_rate)
        points = [*((-f, db) for f, db in reversed(lower)), *points]
    elif conversion.makes_baseband:  # A real recording has nothing under 0 Hz either.
        points = [((1 - _CROSSOVER[1]) * sides[0].edge, 0), (0, _WITHIN_DB), *points]
    response = [(frequency - conversion.center, db) for frequency, db in points]
    if conversion.stream.rails == 2:  # Without a negative frequency it would be mirrored.
        response.insert(0, (min(response[0][0], 0) - conversion.rate, response[0][1]))
    return band, FilteredModel(source=GaussianModel(gamma=math.sqrt(0.5)), response=response)


def _crossover(side: _Side, reference: _Side, rate: float) -> list[tuple[float, float]]:
    """Gains that fill up what this side lacks of its level, in dB from that of the `reference`."""
    frequencies = np.array([*(f for f in np.multiply(_CROSSOVER, side.edge) if f < rate / 2)])
    left = 10 ** ((np.interp(frequencies, side.frequencies, side.spectrum_db) - side.level_db) / 10)
    gains = 10 * np.log10(np.maximum(1 - left, 0.1)) + (level := side.level_db - reference.level_db)
    inside = 2 - _CROSSOVER[0]
    return [
        (inside * side.edge, _WITHIN_DB),
        *zip(frequencies, gains, strict=True),
        (rate / 2, level),
    ]


@functools.lru_cache(maxsize=64)
def _edges(source: NoiseModel, rate: float, is_complex: bool) -> tuple[EdgeBand, list[_Side]]:
    """The band near the upper edge; and the upper side, and the lower one of complex samples."""
    sampling = Sampling(0, np.dtype(complex if is_complex else float), rate, warns=False)
    edges = np.linspace(*sampling.band, _CELLS * sampling.rails + 1)
    for model in (source, source.during_burst()):
        if (cells := np.atleast_2d(model.background_in_cells(edges, sampling)).mean(axis=0)).any():
            break
    halves = (cells[_CELLS:], cells[:_CELLS][::-1]) if is_complex else (cells,)
    sides = [_side(half, rate) for half in halves]
    low, high = _EDGE_BAND * sides[0].edge, sides[0].edge
    # The filter that follows the bursts hears mostly the middle of its band.
    inner = low + (high - low) / 4, high - (high - low) / 4
    density = source.background_in_band(*inner, rate, is_complex) / (inner[1] - inner[0])
    power = density * (sampling.band[1] - sampling.band[0]) * sampling.rails
    return EdgeBand(low / rate, high / rate, power), sides


def _side(cells: np.ndarray, rate: float) -> _Side:
    from scipy import ndimage

    frequencies = (np.arange(_CELLS) + 0.5) * rate / 2 / _CELLS
    level_db = ndimage.median_filter(10 * np.log10(cells + 1e-300), _SMOOTHED_CELLS, mode="nearest")
    is_heard = level_db > np.quantile(level_db, 0.95) - _STOP_BAND_DB
    usable = [
        cell
        for cell in np.flatnonzero(is_heard[: int(_USABLE_SHARE * _CELLS)])
        if level_db[cell] > np.median(level_db[: cell + 1][is_heard[: cell + 1]]) - _ROLL_OFF_DB
    ]
    last = max(usable, default=int(_USABLE_SHARE * _CELLS))
    near = level_db[int(_EDGE_BAND * last) : last + 1]
    return _Side(float(frequencies[last]), float(np.median(near)), frequencies, level_db)


class ExtendedEngine:
    def __init__(self, model: ExtendedModel, sampling: Sampling) -> None:
        self._sampling = sampling
        self._start(model)

    def _start(self, model: ExtendedModel) -> None:
        self._conversion = conversion = model.conversion(self._sampling)
        band, added = _extension(model.source, conversion)
        source = ModelEngine(model.source, conversion.source)
        self._resampler = ExtendingResampler(source, model.source, conversion, band)
        self._added = ModelEngine(added, replace(self._sampling.for_part("extension"), center=None))

    def set_model(self, model: ExtendedModel) -> None:
        if model.conversion(self._sampling) != self._conversion:
            return self._start(model)
        band, added = _extension(model.source, self._conversion)
        self._resampler.set_model(model.source)
        self._resampler.follow(band)
        self._added.set_model(added)

    def fill(self, out: np.ndarray, index: int) -> int:
        self._added.fill(out, index)
        return self._resampler.fill(out, index)

    def get_state(self) -> dict[str, Any]:
        return {"recorded": self._resampler.get_state(), "added": self._added.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        self._resampler.set_state(state["recorded"])
        self._added.set_state(state["added"])
