"""Many short, independent pieces of noise, at nearly the cost of one long one.

A new engine for each item would be right, and is the fallback, but its set-up takes far longer than
the item. So items are made in groups. A model with a short memory makes one stream, from which
they are cut with gaps between. A filter or a resampler runs once, over its source's items laid end
to end, each with a lead-in. Slow gains are drawn afresh for each item, and whatever follows a clock
starts at the item's own random time, which all parts share.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.adapters.conversion import Conversion
from gsstream.noise.adapters.resampler import Resampler
from gsstream.noise.base import NoiseModel
from gsstream.noise.composite.filtered import FilteredModel
from gsstream.noise.composite.modulated import ModulatedEngine, ModulatedModel
from gsstream.noise.composite.scenario import ScenarioModel
from gsstream.noise.composite.sum import SumModel
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.kinds.recording.model import RecordingModel
from gsstream.noise.kinds.tones import TonesModel
from gsstream.noise.memory import cycle_and_gap
from gsstream.noise.model_engine import ModelEngine
from gsstream.noise.normals import seeded_bits
from gsstream.noise.saturation import add_saturated

# Values in a group: enough to hide the set-up. Another number would change every seeded item.
_GROUP = 1 << 17
_SHORT_ITEM = 256  # A shorter one takes as much room, in lead-ins and gaps.
# Items begin anywhere within so many samples, which is days at any rate.
_SPAN = 1 << 44
_LONGEST_GAP = 1 << 16  # beyond which a new engine is cheaper
_MOST_VALUES = 1 << 24  # in the gaps of a group, which bounds its memory
_RINGING_LEFT = 1e-3  # the share of a filter's energy that may reach from one item into the next
_RESAMPLER_REACH = 82  # samples at the lower rate, on each side


def group_size(length: int, sampling: Sampling) -> int:
    """How many items are made at once."""
    return max(_GROUP // (max(length, _SHORT_ITEM) * sampling.channels), 1)


def make_group(model: NoiseModel, sampling: Sampling, length: int, number: int) -> np.ndarray:
    """The items from `number` times `group_size` on."""
    own = replace(sampling.for_part(f"items {number}"), threads=1, warns=False)
    times = np.random.Generator(seeded_bits(own.seed, 0, -1))
    # A resampler multiplies them by up to 10⁴, which an int64 still holds.
    return _items(model, own, times.integers(_SPAN, size=group_size(length, sampling)), length)


def _items(model: NoiseModel, sampling: Sampling, starts: np.ndarray, length: int) -> np.ndarray:
    """An item for each of `starts`, which are the stream's indices of their first samples."""
    own = model.source_sampling(sampling)
    if conversion := Conversion.between(own, sampling):
        return _converted(model, conversion, starts, length)
    sampling = own  # A stream without a rate has that of its model.
    if isinstance(model, SumModel):
        total, *others = (
            _items(part, sampling.for_part(name), starts, length)
            for name, part in sorted(model.parts.items())
        )
        for other in others:
            add_saturated(other, total)
        return total
    if isinstance(model, FilteredModel):
        return _filtered(model, sampling, starts, length)
    if isinstance(model, ModulatedModel):
        items = _items(model.source, sampling, starts, length)
        ModulatedEngine(replace(model, source=_Played(items)), sampling).apply_to_items(
            items, starts
        )
        return items
    if isinstance(model, ScenarioModel) and not model.repeat:
        raise InputError("a scenario that does not repeat has no stationary items; give it repeat")
    cycle, gap = cycle_and_gap(model, sampling)
    if cycle / 2 + gap <= min(_LONGEST_GAP, _MOST_VALUES / len(starts) / sampling.channels):
        # Each item lies as soon after the one before as it can, at the phase of its own start.
        stride = length + math.ceil(gap) + 1
        waits = np.diff(starts - stride * np.arange(len(starts)), prepend=starts[0]) % cycle
        places = stride * np.arange(len(starts)) + np.rint(waits.cumsum()).astype(int)
        return _cut(ModelEngine(model, sampling), sampling, places, length, int(starts[0]))
    items = _empty(sampling, len(starts), length)
    can_jump = isinstance(model, TonesModel | RecordingModel)
    shared = ModelEngine(model, sampling) if can_jump else None
    for item, start in zip(items, starts.tolist(), strict=True):
        (shared or ModelEngine(model, sampling)).fill(item, start)
    return items


def _filtered(model: FilteredModel, sampling: Sampling, starts: np.ndarray, length: int) -> Any:
    design, lead = model.design(sampling), 0
    for taps in design.taps:
        left = np.cumsum(abs(taps[::-1]) ** 2)
        lead = max(lead, int(np.count_nonzero(left > _RINGING_LEFT * left[-1])) - 1)
    source = _items(model.source, design.sampling, starts - lead, lead + length)
    engine = replace(model, source=_Played(source)).make_engine(sampling)
    return _cut(engine, sampling, lead + (lead + length) * np.arange(len(starts)), length)


def _converted(model: NoiseModel, conversion: Conversion, starts: np.ndarray, length: int) -> Any:
    ratio = conversion.source_rate / conversion.rate
    reach = math.ceil(_RESAMPLER_REACH * max(ratio, 1))
    stride = math.ceil((length + 1) * ratio) + 2 * reach
    source = _items(model, conversion.source, (starts * ratio).astype(int) - reach, stride)
    engine = Resampler(_Player(source), model, conversion)
    places = np.ceil((reach + stride * np.arange(len(starts))) / ratio).astype(int)
    return _cut(engine, conversion.stream, places, length)


def _cut(
    engine: Engine, sampling: Sampling, places: np.ndarray, length: int, first: int = 0
) -> np.ndarray:
    """The items that begin `places` after the sample `first` of the engine's stream."""
    stream = sampling.empty(places[-1] + length)
    engine.fill(stream, first)
    windows = np.lib.stride_tricks.sliding_window_view(stream, length, axis=0)
    return np.ascontiguousarray(np.moveaxis(windows, -1, 1)[places])


def _empty(sampling: Sampling, count: int, length: int) -> np.ndarray:
    flat = sampling.empty(count * length)
    return flat.reshape(count, length, *flat.shape[1:])


class _Player:
    """Items end to end, in a loop, so that the first has a past too."""

    def __init__(self, items: np.ndarray) -> None:
        self._samples = items.reshape(-1, *items.shape[2:])

    def fill(self, out: np.ndarray, index: int) -> int:
        done = 0
        while done < len(out):
            piece = self._samples[(index + done) % len(self._samples) :][: len(out) - done]
            out[done : done + len(piece)] = piece
            done += len(piece)
        return 0

    def set_model(self, model: Any) -> None: ...

    def get_state(self) -> dict[str, Any]:
        return {}

    def set_state(self, state: dict[str, Any]) -> None: ...


@dataclass(frozen=True, eq=False)
class _Played(NoiseModel):
    """Stands in for a source whose items have been made."""

    kind: ClassVar[str] = "played"
    scale_parameters = ()
    makes_channels = True

    items: np.ndarray

    @property
    def background_power(self) -> float:
        return 0.0

    def make_engine(self, sampling: Sampling) -> Engine:
        return _Player(self.items)
