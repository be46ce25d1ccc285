"""The engine of a scenario, which runs only the part that is heard, or the two of a cross-fade."""

import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from gsstream.noise.base import NoiseModel
from gsstream.noise.composite.scenario_steps import Segment, Timeline
from gsstream.noise.engine import Sampling, restored_index
from gsstream.noise.model_engine import ModelEngine
from gsstream.noise.saturation import add_saturated, saturated, scale_saturated

_LOG_PER_DB = math.log(10) / 20
# A ramp's gains are the products of two short tables, which is cheaper than an exponential each.
_RAMP_TABLE = 256


class Scenario(Protocol):
    def timeline(self, rate: float) -> Timeline: ...

    def part_for(self, name: str, burst_gain_db: float) -> NoiseModel: ...


class ScenarioEngine:
    """A step without a cross-fade changes the running engine, as a live change would.

    A cross-fade starts a second engine. Its random numbers are named after the sample at which
    the fade begins, so the two are independent and their powers add.
    """

    def __init__(self, model: Scenario, sampling: Sampling) -> None:
        self._sampling = sampling
        self._origin = None if sampling.starts_late else 0  # the index of time 0
        self._position: int | None = None
        self._engines: dict[str, ModelEngine] = {}  # by name; one that fades out comes first
        self._model, self._timeline = model, model.timeline(sampling.rate or 1.0)

    def set_model(self, model: Scenario) -> None:
        timeline = model.timeline(self._sampling.rate or 1.0)
        if self._position is not None and timeline.times != self._timeline.times:
            self._origin = self._position
        self._model, self._timeline = model, timeline
        if self._position is not None:
            self._move_to(self._position)

    def _move_to(self, index: int, names: list[str] | None = None) -> None:
        """Have the engines that make sample `index`, with the models that they then have."""
        assert self._origin is not None
        self._position = index
        self._segment = segment = self._timeline.segment_at(index - self._origin)
        parts = [segment.target.part]
        if segment.source.part != segment.target.part:
            parts.insert(0, segment.source.part)
        if names is None:
            names = list(self._engines) or [""]
            if len(parts) == 2 and (fade := f"fade {self._origin + segment.start}") != names[-1]:
                names.append(fade)
            names = ["", *names][-len(parts) :]
        running, self._engines = self._engines, {}
        for name, part in zip(names, parts, strict=True):
            model = self._model.part_for(part, segment.burst_gain_db)
            engine = running.get(name) or ModelEngine(model, self._sampling_of(name))
            engine.set_model(model)
            self._engines[name] = engine

    def _sampling_of(self, name: str) -> Sampling:
        if not name:
            return replace(self._sampling, starts_late=bool(self._origin))
        return replace(self._sampling.for_part(name), starts_late=True)

    def fill(self, out: np.ndarray, index: int) -> int:
        if self._origin is None:
            self._origin = index
        if index != self._position:  # the first call, or one after an interrupted call
            self._engines = {}
            self._move_to(index)
        done = overflows = 0
        while done < len(out):
            time = index + done - self._origin
            count = int(min(len(out) - done, self._sampling.piece, self._segment.end - time))
            overflows += self._fill_piece(out[done : done + count], index + done, time)
            done += count
            self._position = index + done
            if time + count == self._segment.end:
                self._move_to(self._position)
        return overflows

    def _fill_piece(self, out: np.ndarray, index: int, time: int) -> int:
        *fading, current = self._engines.values()
        overflows, segment = current.fill(out, index), self._segment
        gains, reached = _gains(segment, time, len(out)), False
        if fading:
            other = np.empty_like(out)
            overflows = max(overflows, fading[0].fill(other, index))
            angles = (np.arange(len(out)) + (time - segment.start)) * (np.pi / 2 / segment.length)
            reached = scale_saturated(other, gains * np.cos(angles))
            reached |= scale_saturated(out, gains * np.sin(angles)) | add_saturated(other, out)
        elif segment.source.gain_db or segment.target.gain_db:
            reached = scale_saturated(out, gains)
        return max(overflows, int(saturated(out).sum())) if reached else overflows

    def get_state(self) -> dict[str, Any]:
        engines = [[name, engine.get_state()] for name, engine in self._engines.items()]
        return {"origin": self._origin, "position": self._position, "engines": engines}

    def set_state(self, state: dict[str, Any]) -> None:
        origin, self._position, self._engines = state["origin"], None, {}
        is_started = state["position"] is not None
        self._origin = restored_index(origin) if is_started or origin is not None else None
        if is_started:
            stored = {str(name): own for name, own in state["engines"]}
            self._move_to(restored_index(state["position"]), list(stored))
            for name, engine in self._engines.items():
                engine.set_state(stored[name])


def _gains(segment: Segment, time: int, count: int) -> np.ndarray:
    """The gain of each of `count` samples from `time` on, or one for all."""
    first, last = segment.source.gain_db * _LOG_PER_DB, segment.target.gain_db * _LOG_PER_DB
    if first == last:
        return np.array([math.exp(last)])
    slope, size = (last - first) / segment.length, min(_RAMP_TABLE, segment.length)
    row, skipped = divmod(time - segment.start, size)
    rows = np.arange(row, row + (skipped + count - 1) // size + 1)
    table = np.outer(np.exp(first + slope * size * rows), np.exp(slope * np.arange(size)))
    return table.reshape(-1)[skipped : skipped + count]
