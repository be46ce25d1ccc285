"""The engine of GS noise."""

import logging
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.correlation import MAX_ORDER
from gsstream.noise.engine import Sampling
from gsstream.noise.gs.parameters import GSParameters
from gsstream.noise.gs.vector.lookahead import Lookahead
from gsstream.noise.gs.vector.step import Law
from gsstream.noise.saturation import store_saturated

log = logging.getLogger(__name__)

# Enough for a change to any order.
_MEMORY = MAX_ORDER - 1


class GSEngine:
    """The exact recursion. Its whole state is the last samples, unrounded: all else is a cache."""

    def __init__(self, model: GSParameters, sampling: Sampling) -> None:
        self._model, self._sampling = model, sampling
        _warn_of_underflow(model, sampling.dtype)
        self._past = np.empty(0, np.result_type(sampling.dtype, np.float64))
        self._ahead: Lookahead | None = None

    def fill(self, out: np.ndarray, index: int) -> int:
        # Put back only at the end, so that an interrupted call leaves the stream where it was.
        ahead, self._ahead = self._ahead, None
        past, done, overflows = self._past, 0, 0
        while done < len(out):
            # Each of the first samples is drawn given all before it, so the start is stationary.
            depth = min(len(past), self._model.order - 1)
            wanted = len(out) - done if depth == self._model.order - 1 else 1
            if ahead is None or ahead.law.depth != depth or ahead.inherited:
                law = Law.of(self._model, depth, self._sampling.dtype)
                ahead = Lookahead(
                    law, self._sampling.seed, index + done, past, self._sampling.threads
                )
            piece = ahead.take(wanted, len(out))
            overflows += store_saturated(piece, out[done : done + len(piece)], ahead.law.limit)
            past = ahead.recent(min(len(past) + len(piece), _MEMORY))
            done += len(piece)
        self._past, self._ahead = past, ahead
        return overflows

    def set_model(self, model: GSParameters) -> None:
        if model != self._model:
            self._model, self._ahead = model, None
            _warn_of_underflow(model, self._sampling.dtype)

    def get_state(self) -> dict[str, Any]:
        return {"past": self._past.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        past = np.array(state["past"])
        if past.dtype != self._past.dtype or past.ndim != 1 or len(past) > _MEMORY:
            raise InputError(f"its past must be at most {_MEMORY} {self._past.dtype} samples")
        if not np.isfinite(past).all():
            raise InputError("its past is not finite")
        self._past, self._ahead = past, None


def _warn_of_underflow(model: GSParameters, dtype: np.dtype) -> None:
    for name, weight in ("gamma_g", model.rho), ("gamma_s", 1 - model.rho):
        if weight and getattr(model, name) < float(np.finfo(dtype).smallest_normal):
            log.warning("%s is too small for %s: samples lose digits or become 0", name, dtype)
