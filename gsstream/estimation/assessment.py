"""A recording beside synthetic noise from its fit: all the figures that the report shows."""

from dataclasses import dataclass

import numpy as np

from gsstream.estimation.result import Estimate
from gsstream.measure.bursts import default_threshold
from gsstream.measure.comparison import Difference, differences_from_replicas
from gsstream.measure.recording import ChunkSource, Recording
from gsstream.measure.spans import EXCERPT_PIECES, SPAN
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.gs.model import GSModel

REPLICAS = 16  # They give the scatter of a measure to about 20 %, in a few seconds.


@dataclass(frozen=True)
class Assessment:
    """`recorded` has no offset, and NaN at gaps and wherever samples were left out.

    Without a model, `synthetic` is None and there are no differences.
    """

    recorded: np.ndarray
    synthetic: np.ndarray | None
    model: GSModel | None
    threshold: float
    differences: list[Difference]
    recording: Recording
    rate: float | None


def assess(source: ChunkSource, estimate: Estimate, rate: float | None = None) -> Assessment:
    """Compare a fit with its recording, or with 2²⁰ samples spread evenly over a longer one."""
    recording = Recording(source, piece=SPAN, pieces=EXCERPT_PIECES, loudest=0)
    x, model = recording.excerpt.to_array() - (estimate.offset or 0), estimate.model
    threshold = default_threshold(x)
    if model is None:
        return Assessment(x, None, None, threshold, [], recording, rate)
    replicas = (_replica(x, model, seed) for seed in range(REPLICAS))
    differences = differences_from_replicas(x, replicas, threshold, rate)
    return Assessment(x, _replica(x, model, 0), model, threshold, differences, recording, rate)


def _replica(x: np.ndarray, model: GSModel, seed: int) -> np.ndarray:
    """Synthetic noise of the same length and type as `x`, with the same gaps."""
    noise = NoiseGenerator(model, seed=seed, dtype=x.dtype.name).generate(len(x))
    return np.where(np.isnan(x), np.nan, noise)
