"""Noises between white noise and a model, which show what each of its traits costs a receiver."""

from dataclasses import replace

import numpy as np

from gsstream.noise.base import NoiseModel, Parts, with_children
from gsstream.noise.composite.filter_design import DEPTH_DB
from gsstream.noise.composite.filtered import FilteredModel
from gsstream.noise.composite.sum import SumModel
from gsstream.noise.engine import Sampling
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.tones import TonesModel

CAUSES = ("colour", "tones", "bursts")

_CELLS = 1024  # over the band; a twin's response has no finer detail that a modem would feel
_FLAT_DB = 0.1
_SILENCE = TonesModel(tones=())


def steady_noises(model: NoiseModel, stream: Sampling) -> dict[str, NoiseModel]:
    """Under "colour", Gaussian noise with the background's spectrum; under "tones", with its tones.

    A trait that the model lacks is left out. A recording's tones are part of its spectrum.
    """
    model = model.at_start()
    own = model.source_sampling(stream)
    edges = np.linspace(*own.band, _CELLS + 1)
    tones, rest = _only(model, tones=True), _only(model, tones=False)
    powers = np.atleast_2d(rest.background_in_cells(edges, own)).mean(axis=0)
    noises: dict[str, NoiseModel] = {}
    parts = {} if rest == model else {"tones": tones}
    if powers.any():
        gains = 10 * np.log10(np.maximum(powers / powers.max(), 10 ** (-DEPTH_DB / 10)))
        white = GaussianModel(gamma=float(np.sqrt(powers.max() * _CELLS / 2)))
        points = np.column_stack([(edges[:-1] + edges[1:]) / 2, gains.round(2)])
        coloured = _at_rate(FilteredModel(source=white, response=points.tolist()), own, stream)
        parts["background"] = coloured
        if np.ptp(gains) > _FLAT_DB or own.rate != stream.rate:
            noises["colour"] = coloured
    if "tones" in parts:
        noises["tones"] = SumModel(parts=Parts(parts))
    return noises


def _only(model: NoiseModel, tones: bool) -> NoiseModel:
    """The model with only its tones, or without them."""
    if model.children:
        return with_children(model, lambda child: _only(child, tones))
    return model if isinstance(model, TonesModel) == tones else _SILENCE


def _at_rate(model: NoiseModel, own: Sampling, stream: Sampling) -> NoiseModel:
    if own == stream and stream.rate and stream.center is None:
        return model
    described = SumModel(parts=Parts([model]), source_rate=own.rate or 1.0)
    # Without a centre, a real recording's spectrum is mirrored in a complex stream.
    return replace(described, source_type="complex" if own.rails == 2 else "real")
