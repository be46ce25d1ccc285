"""The steps of a scenario, and what they make of each sample of a stream."""

import bisect
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any, NamedTuple

from gsstream.errors import InputError
from gsstream.noise.parameters import BURST_GAIN_DB_RANGE, GAIN_DB_RANGE, listed, number_within
from gsstream.quantities import is_time, to_samples
from gsstream.validation import check_keys, unknown_name

MAX_STEPS = 20_000  # two weeks of minutes, nearly
MAX_SECONDS = 1e9
# A burst gain changes the model, which costs milliseconds, so it ramps in stairs. Bursts differ
# from each other by far more than one stair. A fast ramp gets fewer stairs, of this many samples.
_STAIR_DB, _SHORTEST_STAIR = 1.0, 256


@dataclass(frozen=True)
class Step:
    """A change that begins `at` and is complete `over` seconds later. None keeps a value."""

    at: float
    over: float = 0.0
    part: str | None = None
    gain_db: float | None = None
    burst_gain_db: float | None = None

    def to_dict(self) -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if value is not None}
        return {name: value for name, value in given.items() if value or name != "over"}


class Setting(NamedTuple):
    part: str
    gain_db: float = 0.0
    burst_gain_db: float = 0.0


def seconds(name: str, value: Any) -> float:
    """A time from 0, as a number of seconds or as text such as "4min"."""
    if is_time(value):
        value = to_samples(name, value, 1e9) / 1e9
    elif isinstance(value, str):
        raise InputError(f'{name} must be seconds, or a time such as "4min", not {value!r:.80}')
    return number_within(name, value, (0, MAX_SECONDS))


def checked_steps(given: Any, parts: Collection[str], repeat: float | None) -> tuple[Step, ...]:
    steps: list[Step] = []
    for place, keys in enumerate(listed("steps", given, MAX_STEPS)):
        try:
            step = _checked_step(keys.to_dict() if isinstance(keys, Step) else keys, parts)
            if steps:
                _check_follows(steps[-1], "at", step.at)
            elif step.at:
                raise InputError(f"the first step must be at 0, not at {step.at:g} s")
            elif step.part is None and len(parts) > 1:
                raise InputError("the first step must name the part to begin with")
        except InputError as error:
            raise InputError(f"steps.{place}: {error}") from None
        steps.append(step)
    if repeat is not None:
        _check_follows(steps[-1], "repeat", repeat)
    return tuple(steps)


def _checked_step(keys: Any, parts: Collection[str]) -> Step:
    if not isinstance(keys, Mapping):
        raise InputError(f"a step is a table such as {{at = 60, gain_db = 6}}, not {keys!r:.80}")
    if "model" in keys:
        raise InputError("a step takes no model; put it in parts, and give its name as part")
    check_keys(keys, (field.name for field in fields(Step)))
    part = None if keys.get("part") is None else str(keys["part"])
    if part is not None and part not in parts:
        raise unknown_name("part", part, list(parts)[:64])
    gains = {
        name: number_within(name, keys[name], limits)
        for name, limits in (("gain_db", GAIN_DB_RANGE), ("burst_gain_db", BURST_GAIN_DB_RANGE))
        if keys.get(name) is not None
    }
    at, over = (seconds(name, keys.get(name, 0)) for name in ("at", "over"))
    return Step(at, over, part, **gains)


def _check_follows(step: Step, name: str, time: float) -> None:
    end = step.at + step.over
    if time <= step.at:
        raise InputError(f"{name} is {time:g} s, but must be after the step at {step.at:g} s")
    if time < end and not math.isclose(time, end):
        raise InputError(f"{name} is {time:g} s, but the step before it lasts until {end:g} s")


def settings_of(steps: Sequence[Step], first_part: str) -> list[Setting]:
    settings, setting = [], Setting(first_part)
    for step in steps:
        changes = {name: getattr(step, name) for name in Setting._fields}
        setting = setting._replace(**{k: v for k, v in changes.items() if v is not None})
        settings.append(setting)
    return settings


class Segment(NamedTuple):
    """Samples up to `end` that are made by the same models. Positions count from time 0."""

    end: float
    target: Setting
    burst_gain_db: float
    # Within a ramp or a cross-fade: where it comes from, and its first sample and length
    source: Setting
    start: int = 0
    length: int = 0


class Timeline:
    """The steps at one sample rate."""

    def __init__(
        self, steps: Sequence[Step], settings: Sequence[Setting], repeat: float | None, rate: float
    ) -> None:
        self._settings = settings
        self._starts = [round(step.at * rate) for step in steps]
        self._ends = [round((step.at + step.over) * rate) for step in steps]
        # Exact, so that passes do not drift, however many there are.
        self._period = Fraction(repeat) * Fraction(rate) if repeat else None

    @property
    def times(self) -> tuple[Any, ...]:
        return self._starts, self._ends, self._period

    def _pass_at(self, position: int) -> tuple[int, float]:
        """The first sample of the pass that holds `position`, and that of the next."""
        if not (period := self._period):
            return 0, math.inf
        number = math.ceil((position + Fraction(1, 2)) / period) - 1
        first, following = (math.floor(n * period + Fraction(1, 2)) for n in (number, number + 1))
        return first, following

    def segment_at(self, position: int) -> Segment:
        if position < 0:  # the past of a filter
            first = self._settings[0]
            return Segment(0, first, first.burst_gain_db, first)
        offset, end = self._pass_at(position)
        place = bisect.bisect_right(self._starts, position - offset) - 1
        if place + 1 < len(self._starts):
            end = min(end, offset + self._starts[place + 1])
        target, source = self._settings[place], self._settings[place - 1]
        start, ramp_end = offset + self._starts[place], offset + self._ends[place]
        # The first step has nothing to come from until the scenario repeats.
        if position >= ramp_end or not (place or offset):
            return Segment(end, target, target.burst_gain_db, target)
        length, rise = ramp_end - start, target.burst_gain_db - source.burst_gain_db
        stairs = max(min(math.ceil(abs(rise) / _STAIR_DB), length // _SHORTEST_STAIR), 1)
        stair = (position - start) * stairs // length
        end = min(end, start - (-(stair + 1) * length // stairs))
        burst_gain_db = source.burst_gain_db + rise * (stair + 0.5) / stairs
        return Segment(end, target, burst_gain_db, source, start, length)
