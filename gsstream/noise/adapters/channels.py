"""Several channels from engines that make one, or that make all burst together."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.normals import seeded_bits
from gsstream.noise.saturation import saturated

# Samples for which a channel keeps to one source: long beside a burst, so that few are cut short.
STRETCH = 1024
_STRETCHES_IN_A_DRAW = 64

EngineMaker = Callable[[Sampling], Engine]


class _Several:
    """Engines of one model, which change and are saved together."""

    _engines: list[Engine]

    def set_model(self, model: Any) -> None:
        for engine in self._engines:
            engine.set_model(model)

    def get_state(self) -> dict[str, Any]:
        return {"engines": [engine.get_state() for engine in self._engines]}

    def set_state(self, state: dict[str, Any]) -> None:
        for engine, stored in zip(self._engines, state["engines"], strict=True):
            engine.set_state(stored)


class IndependentChannels(_Several):
    """An engine for each channel. The first channel is the one-channel stream of the same seed."""

    def __init__(self, make_engine: EngineMaker, sampling: Sampling) -> None:
        self._piece, first = sampling.piece, replace(sampling, channels=1)
        others = (first.for_part(f"channel {n}") for n in range(1, sampling.channels))
        self._engines = [make_engine(one) for one in (first, *others)]

    def fill(self, out: np.ndarray, index: int) -> int:
        overflows, size = 0, self._piece
        for start in range(0, len(out), size):
            piece = out[start : start + size]
            rows = np.empty(piece.shape[::-1], out.dtype)
            pairs = zip(self._engines, rows, strict=True)
            counts = [engine.fill(row, index + start) for engine, row in pairs]
            piece[:] = rows.T
            overflows += max(*counts, int(saturated(piece).sum())) if any(counts) else 0
        return overflows


class PartlySharedBursts(_Several):
    """In each stretch of time, all channels burst either together or each on its own.

    Every sample comes from one of two streams with the same law, so each channel keeps that law.
    """

    def __init__(self, make_engine: EngineMaker, sampling: Sampling) -> None:
        self._share, self._seed = sampling.shared_bursts, sampling.for_part("stretches").seed
        apart = IndependentChannels(make_engine, sampling.for_part("apart"))
        self._engines = [make_engine(replace(sampling, shared_bursts=1.0)), apart]

    def fill(self, out: np.ndarray, index: int) -> int:
        together, apart = self._engines
        done = overflows = 0
        while done < len(out):
            draw, offset = divmod(index + done, STRETCH * _STRETCHES_IN_A_DRAW)
            piece = out[done : done + STRETCH * _STRETCHES_IN_A_DRAW - offset]
            other = np.empty_like(piece)
            held = together.fill(piece, index + done) + apart.fill(other, index + done)
            chances = np.random.Generator(seeded_bits(self._seed, 0, draw))
            for stretch in np.flatnonzero(chances.random(_STRETCHES_IN_A_DRAW) >= self._share):
                span = slice(*(max((stretch + end) * STRETCH - offset, 0) for end in (0, 1)))
                piece[span] = other[span]
            overflows += int(saturated(piece).sum()) if held else 0
            done += len(piece)
        return overflows
