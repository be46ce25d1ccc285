"""The sum of independent noises."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.base import NoiseModel, Parts, check_nesting
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.generator import ModelEngine
from gsstream.noise.saturation import add_saturated, saturated

# Parts are added in pieces of this many values, so a long request needs no second long array.
_PIECE = 1 << 18


@dataclass(frozen=True, kw_only=True)
class SumModel(NoiseModel):
    """Independent noises, added together.

    Parameters
    ----------
    parts : mapping or list of NoiseModel
        The noises by name; those of a list are named "0", "1" and so on. A part's name picks its
        random numbers, so adding, changing or removing one part leaves the others as they are.

    Examples
    --------
    >>> from gsstream import load_model
    >>> model = SumModel(parts={"hiss": load_model("gaussian"), "bursts": load_model("paper")})
    >>> model.background_power
    16.0
    """

    kind: ClassVar[str] = "sum"
    scale_parameters = ("parts",)
    makes_channels = True

    parts: Parts

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", Parts(self.parts))
        if not self.parts:
            raise InputError("parts must hold at least one model")
        check_nesting(self)

    @property
    def background_power(self) -> float:
        return sum(part.background_power for part in self.children)

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        return np.asarray(sum(part.background_in_cells(edges, sampling) for part in self.children))

    @property
    def gsnr_power(self) -> float:
        return sum(part.gsnr_power for part in self.children)

    def gsnr_terms(self) -> list[tuple[float, float]]:
        return [term for part in self.children for term in part.gsnr_terms()]

    def make_engine(self, sampling: Sampling) -> Engine:
        return SumEngine(self, sampling)


class SumEngine:
    def __init__(self, model: SumModel, sampling: Sampling) -> None:
        self._sampling = sampling
        self._parts: dict[str, ModelEngine] = {}
        self.set_model(model)

    def set_model(self, model: SumModel) -> None:
        earlier, self._parts = self._parts, {}
        # In the order of their names, so that equal models round alike.
        for name, part in sorted(model.parts.items()):
            if name in earlier:
                earlier[name].set_model(part)
            self._parts[name] = earlier.get(name) or ModelEngine(
                part, self._sampling.for_part(name)
            )

    def fill(self, out: np.ndarray, index: int) -> int:
        first, *others = self._parts.values()
        size = _PIECE // self._sampling.channels
        room, overflows = self._sampling.empty(min(len(out), size)), 0
        for start in range(0, len(out), size):
            total = out[start : start + size]
            term = room[: len(total)]
            # Each term is looked at too, since two that are held at opposite limits cancel.
            held = [saturated(total)] if first.fill(total, index + start) else []
            for part in others:
                if part.fill(term, index + start) | add_saturated(term, total):
                    held.append(saturated(term) | saturated(total))
            overflows += int(np.any(held, axis=0).sum()) if held else 0
        return overflows

    def get_state(self) -> dict[str, Any]:
        return {name: part.get_state() for name, part in self._parts.items()}

    def set_state(self, state: dict[str, Any]) -> None:
        for name, part in self._parts.items():
            part.set_state(state[name])
