"""The sum of independent noises."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.background import measure_background
from gsstream.noise.base import BackgroundMeter, NoiseModel, Parts, check_nesting
from gsstream.noise.engine import Engine, Sampling, restored_array, restored_index
from gsstream.noise.model_engine import ModelEngine
from gsstream.noise.parameters import FREQUENCY_RANGE
from gsstream.noise.saturation import add_saturated, saturated

# Longer than the longest filter and delay together.
_LONGEST_RINGING = 70_000


@dataclass(frozen=True, kw_only=True)
class SumModel(NoiseModel):
    """Independent noises, added together.

    Parameters
    ----------
    parts : mapping or list of NoiseModel
        The noises by name; those of a list are named "0", "1" and so on. A part's name picks its
        random numbers, so adding, changing or removing one part leaves the others as they are.
    source_rate : float, optional
        The sample rate, in Hz, that the parts describe. A stream of any other rate, or around a
        `center`, then gets the noise that a receiver of that band would have heard.
    source_type : "real" or "complex", optional
        The type of the samples that the parts describe. Without it they take the stream's type,
        and count as real for a `center`.
    measured_background : bool, optional
        If true, as in a twin, the background is what the monitor would measure in the stream and
        the band, and not the sum over the parts.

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
    source_rate: float | None = None
    source_type: str | None = None
    measured_background: bool | None = None  # None keeps it out of the table.

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", Parts(self.parts))
        if not self.parts:
            raise InputError("parts must hold at least one model")
        if self.source_rate is not None:
            self.check_ranges(source_rate=(1e-6, FREQUENCY_RANGE[1]))
        if self.source_type not in (None, "real", "complex"):
            raise InputError(f"source_type must be real or complex, not {self.source_type!r:.80}")
        if self.source_type and not self.source_rate:
            raise InputError("source_type needs source_rate")
        if not isinstance(given := self.measured_background, bool | None):
            raise InputError(f"measured_background must be true or false, not {given!r:.80}")
        check_nesting(self)

    @property
    def needs_rate(self) -> bool:
        return self.source_rate is not None or super().needs_rate

    def check_rate(self, rate: float | None) -> None:
        super().check_rate(self.source_rate or rate)

    def source_sampling(self, sampling: Sampling) -> Sampling:
        if self.source_rate is None:
            return sampling
        real = np.finfo(sampling.dtype).dtype
        if self.source_type == "complex":
            dtype = np.result_type(real, np.complex64)
        else:
            dtype = sampling.dtype if sampling.center is None else real
        return replace(sampling, rate=self.source_rate, dtype=dtype, center=None)

    @property
    def background_power(self) -> float:
        if self.source_rate or (self.measured_background and not self.needs_rate):
            is_complex, channels = self.source_type == "complex", self.channels or 1
            return self.background_in_band(None, None, None, is_complex, channels=channels)
        return sum(part.background_power for part in self.children)

    @property
    def background_meter(self) -> BackgroundMeter | None:
        return measure_background if self.measured_background else super().background_meter

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        return np.asarray(sum(part.background_in_cells(edges, sampling) for part in self.children))

    @property
    def gsnr_power(self) -> float:
        return sum(part.gsnr_power for part in self.children)

    def gsnr_terms(self) -> list[tuple[float, float]]:
        return [term for part in self.children for term in part.gsnr_terms()]

    def make_engine(self, sampling: Sampling) -> Engine:
        return SumEngine(self, sampling)


def at_source_rate(model: NoiseModel, rate: float) -> NoiseModel:
    """A model that keeps its durations and its spectral density at any sample rate.

    Parameters
    ----------
    model : NoiseModel
        It becomes the part "source" of a sum, unless it states a source rate already.
    rate : float
        The sample rate, in Hz, that the model was made for.

    Examples
    --------
    >>> from gsstream import load_model
    >>> at_source_rate(load_model("paper"), 48_000).background_in_band(None, None, 12_000, False)
    2.0
    """
    if model.source_sampling(Sampling(0, np.dtype(float))).rate:
        return model
    return SumModel(parts=Parts({"source": model}), source_rate=rate)


class SumEngine:
    """A part that has a `silenced` form rings or fades in and out when it comes or goes."""

    def __init__(self, model: SumModel, sampling: Sampling) -> None:
        self._sampling, self._position = sampling, 0
        self._parts: dict[str, ModelEngine] = {}
        self._ringing = sampling.empty(0)  # what parts that are gone still add
        self.set_model(model)

    def set_model(self, model: SumModel) -> None:
        earlier, self._parts = self._parts, {}
        # In the order of their names, so that equal models round alike.
        for name, part in sorted(model.parts.items()):
            known = name in earlier
            self._parts[name] = earlier.pop(name) if known else self._new_engine(name, part)
            self._parts[name].set_model(part)
        for engine in earlier.values():
            self._ring_out(engine)

    def _new_engine(self, name: str, part: NoiseModel) -> ModelEngine:
        silence = part.silenced() if self._position else None
        sampling = self._sampling.for_part(name)
        sampling = replace(sampling, starts_late=True) if self._position else sampling
        engine = ModelEngine(silence or part, sampling)
        if silence:
            engine.fill(self._sampling.empty(1), self._position - 1)
        return engine

    def _ring_out(self, engine: ModelEngine) -> None:
        if self._position and (silence := engine.model.silenced()):
            engine.set_model(silence)
            rest = self._sampling.empty(_LONGEST_RINGING)
            engine.fill(rest, self._position)
            add_saturated(self._ringing, rest[: len(self._ringing)])
            self._ringing = rest[: np.nonzero(rest)[0].max(initial=-1) + 1].copy()

    def fill(self, out: np.ndarray, index: int) -> int:
        first, *others = self._parts.values()
        size = self._sampling.piece
        room, overflows = self._sampling.empty(min(len(out), size)), 0
        for start in range(0, len(out), size):
            total = out[start : start + size]
            term = room[: len(total)]
            # Each term is looked at too, since two that are held at opposite limits cancel.
            held = [saturated(total)] if first.fill(total, index + start) else []
            for part in others:
                if part.fill(term, index + start) | add_saturated(term, total):
                    held.append(saturated(term) | saturated(total))
            if len(self._ringing):
                ringing, self._ringing = np.split(self._ringing, [len(total)])
                if add_saturated(ringing, total[: len(ringing)]):
                    held.append(saturated(total))
            overflows += int(np.any(held, axis=0).sum()) if held else 0
        self._position = index + len(out)
        return overflows

    def get_state(self) -> dict[str, Any]:
        parts = {name: part.get_state() for name, part in self._parts.items()}
        return {"parts": parts, "position": self._position, "ringing": self._ringing.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        for name, part in self._parts.items():
            part.set_state(state["parts"][name])
        self._position, shape = restored_index(state["position"]), (None, *self._ringing.shape[1:])
        ringing = restored_array(state["ringing"], self._sampling.dtype, shape)
        self._ringing = ringing[:_LONGEST_RINGING]
