"""The engine of GS noise."""

import functools
import logging
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.correlation import MAX_ORDER, MIN_RESIDUAL
from gsstream.noise.engine import Sampling
from gsstream.noise.gs.parameters import GSParameters
from gsstream.noise.gs.vector.lookahead import Lookahead
from gsstream.noise.gs.vector.step import Law
from gsstream.noise.gs.vector.white import fill_white
from gsstream.noise.gs.vector.wide import WideChain
from gsstream.noise.saturation import store_saturated

log = logging.getLogger(__name__)

# Enough for a change to any order.
_MEMORY = MAX_ORDER - 1
# In nats. At this distance between background and burst, each lasts some 100,000 samples or more.
_TOO_DISTINCT = 9.0


class GSEngine:
    """The exact recursion. Its whole state is the last samples, unrounded: all else is a cache."""

    def __init__(self, model: GSParameters, sampling: Sampling) -> None:
        self._sampling = sampling
        self._past = np.empty((0, sampling.channels * sampling.rails))  # a column for each rail
        self._adopt(model)

    def _adopt(self, model: GSParameters) -> None:
        self._model, sampling = model, self._sampling
        _warn_of_limits(model, sampling)
        self._ahead: Lookahead | WideChain | None = None
        is_white = model.order == 1 and not model.rho and sampling.channels == sampling.threads == 1
        self._white_law = Law.of(model, 0, sampling.dtype) if is_white else None

    def fill(self, out: np.ndarray, index: int) -> int:
        if self._white_law:
            held, last = fill_white(out, self._white_law, self._sampling.seed, index)
            self._past = np.concatenate([self._past, last[-_MEMORY:]])[-_MEMORY:]
            return held
        # Put back only at the end, so that an interrupted call leaves the stream where it was.
        ahead, self._ahead = self._ahead, None
        past, done, overflows = self._past, 0, 0
        while done < len(out):
            # Each of the first samples is drawn given all before it, so the start is stationary.
            depth = min(len(past), self._model.order - 1)
            wanted = len(out) - done if depth == self._model.order - 1 else 1
            if ahead is None or ahead.law.depth != depth or ahead.inherited:
                ahead = self._chain(depth, index + done, past)
            piece = ahead.take(wanted, len(out))
            overflows += store_saturated(piece, out[done : done + len(piece)], ahead.law.limit)
            past = ahead.recent(min(len(past) + len(piece), _MEMORY))
            done += len(piece)
        self._past, self._ahead = past, ahead
        return overflows

    def _chain(self, depth: int, index: int, past: np.ndarray) -> Lookahead | WideChain:
        sampling = self._sampling
        law = Law.of(self._model, depth, sampling.dtype, sampling.channels)
        if law.width > len(law.rails):
            return WideChain(law, sampling.seed, index, past)
        return Lookahead(law, sampling.seed, index, past, sampling.threads)

    def set_model(self, model: GSParameters) -> None:
        if model != self._model:
            self._adopt(model)

    def get_state(self) -> dict[str, Any]:
        past = self._past.view(np.result_type(self._sampling.dtype, np.float64)).copy()
        return {"past": past[:, 0] if self._sampling.channels == 1 else past}

    def set_state(self, state: dict[str, Any]) -> None:
        past, like = np.array(state["past"], order="C"), self.get_state()["past"]
        alike = (past.dtype, past.ndim, past.shape[1:]) == (like.dtype, like.ndim, like.shape[1:])
        if not alike or len(past) > _MEMORY:
            raise InputError(f"its past must be at most {_MEMORY} {like.dtype} samples a channel")
        if not np.isfinite(past).all():
            raise InputError("its past is not finite")
        self._past, self._ahead = past.view(np.float64).reshape(-1, self._past.shape[1]), None


def _warn_of_limits(model: GSParameters, sampling: Sampling) -> None:
    dtype = sampling.dtype
    if sampling.channels > 1 and 0 < model.rho < 1:
        _warn_of_lasting_regimes(tuple(model.correlation), sampling.channels, sampling.rails)
    for name, weight in ("gamma_g", model.rho), ("gamma_s", 1 - model.rho):
        if weight and getattr(model, name) < float(np.finfo(dtype).smallest_normal):
            log.warning("%s is too small for %s: samples lose digits or become 0", name, dtype)


@functools.lru_cache(maxsize=16)  # Once, however often the stream is restored.
def _warn_of_lasting_regimes(correlation: tuple[float, ...], channels: int, rails: int) -> None:
    lags = np.arange(max(len(correlation) - 1, 1))
    spectrum = np.linalg.eigvalsh(np.array(correlation)[abs(lags - lags[:, None])])
    # The Bhattacharyya distance between a white past and a correlated one of the same volume.
    logs = np.log(np.maximum(spectrum, MIN_RESIDUAL))
    if channels * rails * np.log(np.cosh((logs - logs.mean()) / 2)).sum() / 2 > _TOO_DISTINCT:
        log.warning(
            "on %d channels, GS noise of this correlation seldom if ever changes between "
            "background and burst; a lower order, or a twin, does",
            channels,
        )
