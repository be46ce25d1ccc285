"""The engine of GS noise."""

from typing import Any

import numpy as np

from gsstream.generation.engine import store_saturated
from gsstream.generation.reference import reference_samples
from gsstream.model.gs import MAX_ORDER, GSModel


class GSEngine:
    def __init__(self, model: GSModel, seed: int, dtype: np.dtype, threads: int) -> None:
        self._model, self._seed = model, seed
        self._past = np.empty(0, np.result_type(dtype, np.float64))

    def fill(self, out: np.ndarray, index: int) -> int:
        samples = reference_samples(self._model, self._seed, index, len(out), self._past)
        self._past = np.concatenate([self._past, samples[-MAX_ORDER:]])[1 - MAX_ORDER :]
        return store_saturated(samples, out)

    def set_model(self, model: GSModel) -> None:
        self._model = model

    def get_state(self) -> dict[str, Any]:
        return {"past": self._past.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        self._past = np.array(state["past"], self._past.dtype)
