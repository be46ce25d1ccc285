"""Which of a file's variables are the signal and which its times, and the samples they give."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.variables.arrays import Variable
from gsstream.formats.codecs.variables.settings import Settings, key_of
from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.channels import (
    MAX_STORED_CHANNELS,
    Selection,
    choose_channels,
    wants_all,
)
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.source import InputFile
from gsstream.formats.recording.timeline import Timeline, is_ramp, unit_of_unix_time
from gsstream.streams import DEFAULT_BUFFER, ReadOptions

logger = logging.getLogger(__name__)

_TIME = re.compile(
    r"(?:t|tout|tvec|times?|timestamps?|time(?:vec|vector|axis))|(?:t|time)(?P<unit>ms|us|ns)"
    r"|(?:t|time)sec(?:onds)?"
)
_SECONDS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_JUDGED = 1000  # values, at the start, the middle and the end of a channel
_SHORTEST_RAMP = 16  # values; fewer may rise by chance
_MOST_JUDGED_CHANNELS = 8  # Times stand among the first, or last.


@dataclass(frozen=True)
class _Channel:
    variable: Variable
    number: int

    @property
    def name(self) -> str:
        several = self.variable.channels > 1 and self.variable.name
        return f"{self.variable.name}:{self.number}" if several else self.variable.name

    @cached_property
    def first(self) -> np.ndarray:
        """Its first values, as they are stored."""
        return self.variable.fetch(self.number, 0, _JUDGED)

    @property
    def is_complex(self) -> bool:
        return self.first.dtype.kind == "c" or self.first.ndim == 2

    def values(self, start: int, count: int) -> np.ndarray:
        return self.variable.floats(self.number, start, count, scaled=False)

    def rises(self) -> bool:
        """Whether it rises throughout, as times do and no signal does."""
        length = self.variable.length
        starts = range(0, length, max(_JUDGED, (length - _JUDGED) // 2))
        pieces = [self.values(0, _JUDGED)]
        if length < _SHORTEST_RAMP or pieces[0].imag.any() or not is_ramp(np.diff(pieces[0].real)):
            return False
        pieces += [self.values(start, _JUDGED) for start in starts[1:]]
        steps = np.diff(np.concatenate(pieces).real)
        firsts = [piece[0].real for piece in pieces]
        return bool(np.mean(steps >= 0) >= 0.99 and np.all(np.diff(firsts) > 0))


class VariableSamples(Samples):
    """The chosen channels of some variables. `what` names the format in an error."""

    def __init__(self, source: InputFile, variables: Sequence[Variable], what: str) -> None:
        self._what = what
        with parsing(what), np.errstate(all="ignore"):
            self._chosen, iq, axis = _choose(source.path, variables, source.options)
            self._selection = Selection(tuple(range(len(self._chosen))), iq)
            self.length, self.channels = self._chosen[0].variable.length, self._selection.channels
            settings = {c.variable: Settings(c.variable, variables) for c in self._chosen}
            self._scales = [settings[c.variable].scale(c.first) for c in self._chosen]
            self._describe_type(source.path)
            stated = settings[self._chosen[0].variable].rate()
            if axis:
                self._follow(source.path, axis, bool(stated or source.options.rate))
            self.rate = stated or self.rate
            first, *later = self.segments
            fields = settings[self._chosen[0].variable].capture(iq or self._chosen[0].is_complex)
            self.segments = [replace(first, fields={**fields, **first.fields}), *later]

    def read(self, start: int, count: int) -> np.ndarray:
        columns = []
        with parsing(self._what), np.errstate(all="ignore"):
            for channel, scale in zip(self._chosen, self._scales, strict=True):
                values = channel.variable.floats(channel.number, start, count, scaled=not scale)
                columns.append(values * scale[0] + scale[1] if scale else values)
                count = len(values)
        return self._selection.join([column[:count] for column in columns])

    def _describe_type(self, path: Path) -> None:
        types = {(channel.first.dtype, channel.first.ndim) for channel in self._chosen}
        if len(types) > 1 or any(self._scales):
            return
        [(dtype, dimensions)] = types
        if datatype := Datatype.of(dtype):
            datatype = datatype.as_complex() if dimensions == 2 else datatype
            self.format = self._selection.format(datatype)
        elif dtype.kind in "iu":
            logger.warning("%s: 64-bit integers have no full scale; reading them unscaled", path)

    def _follow(self, path: Path, axis: _Channel, rate_is_known: bool) -> None:
        """Take the rate and the gaps from a channel of times or of sample numbers."""
        first, named = axis.values(0, _JUDGED).real, _time_name(axis.variable)
        seconds = (named and _SECONDS.get(named["unit"])) or unit_of_unix_time(first[0])
        if not seconds and (named or not np.array_equal(first, np.round(first))):
            seconds = 1
        if not named:
            meaning = "as times" if seconds else "as sample numbers"
            logger.warning(
                "%s: %s rises steadily, and is taken %s and not as samples%s",
                *(path, repr(axis.name) if axis.name else f"column {axis.number}", meaning),
                "; if they are not seconds, give --rate" * (seconds == 1 and not rate_is_known),
            )
        timeline, start = Timeline(seconds), 0
        while start < self.length and len(times := axis.values(start, DEFAULT_BUFFER)):
            timeline.add(times.real)
            start += len(times)
        self.rate, self.segments = timeline.finish(path)


def _time_name(variable: Variable) -> re.Match[str] | None:
    return _TIME.fullmatch(key_of(variable)) if variable.channels == 1 else None


def _choose(
    path: Path, variables: Sequence[Variable], options: ReadOptions
) -> tuple[list[_Channel], bool, _Channel | None]:
    """The channels to read, whether each two are I and Q, and the channel of their times."""
    vectors = [v for v in variables if v.length > 1 or not v.name]
    vectors = [v for v in vectors if v.channels <= MAX_STORED_CHANNELS] or vectors[:1]
    signals = [v for v in vectors if not _time_name(v)] or vectors
    if not signals:
        raise InputError(
            "it holds no numeric vector or matrix; objects such as timeseries and tables, and "
            "arrays with three long axes, are not read"
        )
    # With --iq, a named vector is only I, so the other variables must stay as candidates for Q.
    named = [v for v in vectors if v.name == options.channel and (v.channels > 1 or not options.iq)]
    signals = sorted(signals, key=lambda v: -v.length)  # settings are short, and so come last
    offered, asked = named or signals, replace(options, channel=None) if named else options
    if wants_all(asked):
        offered = [v for v in offered if v.length == offered[0].length]
    channels = _channels(offered)
    ramps = _ramps(channels if not named or named[0].channels > 1 else [])
    selection = choose_channels(
        path,
        [channel.name for channel in channels],
        asked,
        is_complex=channels[0].is_complex,
        times=[channels.index(ramp) for ramp in ramps],
    )
    chosen = [channels[number] for number in selection.stored]
    if len({(c.variable.length, c.is_complex and selection.iq) for c in chosen}) > 1:
        raise InputError("--iq needs two channels of one length and type")
    alike = [v for v in vectors if v.length == chosen[0].variable.length]
    times = [_Channel(v, 0) for v in _nearest_first(alike, chosen[0].name) if _time_name(v)]
    ramps = ramps if not named else _ramps(_channels(alike))
    # Of times and sample numbers, the times say more.
    axes = times + sorted(ramps, key=lambda ramp: np.array_equal(ramp.first, np.round(ramp.first)))
    axes = [axis for axis in axes if axis.variable in alike and axis not in chosen]
    return chosen, selection.iq, next(iter(axes), None)


def _nearest_first(variables: list[Variable], name: str) -> list[Variable]:
    """Those within the same struct as `name`, and then the others."""
    return sorted(variables, key=lambda v: not name.startswith(v.name.rpartition(".")[0] + "."))


def _channels(variables: Sequence[Variable]) -> list[_Channel]:
    if variables[0].channels > MAX_STORED_CHANNELS:
        raise InputError(
            f"it has {variables[0].channels} channels; 1 to {MAX_STORED_CHANNELS} can be read"
        )
    channels = [_Channel(v, n) for v in variables[:MAX_STORED_CHANNELS] for n in range(v.channels)]
    return channels[:MAX_STORED_CHANNELS]


def _ramps(channels: list[_Channel]) -> list[_Channel]:
    """Those of the longest channels that rise steadily, unless all of them do."""
    longest = [c for c in channels if c.variable.length == channels[0].variable.length]
    judged = longest[:_MOST_JUDGED_CHANNELS] + longest[_MOST_JUDGED_CHANNELS:][-1:]
    ramps = [channel for channel in judged if channel.rises()] if len(judged) > 1 else []
    return ramps if len(ramps) < len(judged) else []
