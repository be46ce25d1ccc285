"""MATLAB's .mat files. Every numeric vector or matrix column in one is a channel."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.codecs.matlab_variables import Variable, find_variables
from gsstream.formats.recording.arrays import ArraySamples
from gsstream.formats.recording.channels import MAX_STORED_CHANNELS, choose_channels, wants_all
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.timeline import Timeline, is_plausible, rate_of_interval
from gsstream.streams import DEFAULT_BUFFER, ReadOptions

_RATE = re.compile(r"fs|sr|s?rate|fsamp|samp(le|ling)?(rate|freq|frequency)(hz)?|fshz")
_INTERVAL = re.compile(r"dt|ts|tinterval|samp(le|ling)(interval|period|time)")
_TIME = re.compile(r"t|time|times|timestamps?")


def read_matlab(path: Path, file: IO[bytes], resources: ExitStack, options: ReadOptions) -> Samples:
    with parsing("MATLAB file"):
        variables = list(find_variables(file, resources))
        chosen = _choose(path, variables, options)
        kinds = {(variable.length, variable.fetch(0, 0, 1).dtype) for variable, _ in chosen}
    if len(kinds) > 1:
        raise InputError("--iq needs two channels of one length and type")
    length, dtype = kinds.pop()

    def fetch(rail: int, start: int, count: int) -> np.ndarray:
        variable, number = chosen[rail]
        with parsing("MATLAB file"):
            return variable.fetch(number, start, count)

    samples = ArraySamples(path, dtype, length, len(chosen), fetch, replace(options, channel="all"))
    times = [v for v in variables if _is_time(v) and v.length == length and v is not chosen[0][0]]
    with parsing("MATLAB file"), np.errstate(all="ignore"):
        if times:
            timeline = Timeline(seconds=1)
            for start in range(0, length, DEFAULT_BUFFER):
                timeline.add(times[0].fetch(0, start, DEFAULT_BUFFER).real.astype(float))
            samples.rate, samples.segments = timeline.finish(path)
        samples.rate = _stated_rate(variables) or samples.rate
    return samples


def _choose(
    path: Path, variables: list[Variable], options: ReadOptions
) -> list[tuple[Variable, int]]:
    vectors = [v for v in variables if v.length > 1 and v.channels <= MAX_STORED_CHANNELS]
    signals = [v for v in vectors if not _is_time(v)] or vectors
    # With --iq, a named vector is only I, so the other variables must stay as candidates for Q.
    named = [v for v in vectors if v.name == options.channel and (v.channels > 1 or not options.iq)]
    if named:
        signals, options = named, replace(options, channel=None)
    if not signals:
        raise InputError("it holds no numeric vector or matrix")
    signals.sort(key=lambda variable: -variable.length)  # settings are short, and so come last
    if wants_all(options):
        signals = [v for v in signals if v.length == signals[0].length]
    channels = [(v, number) for v in signals for number in range(v.channels)]
    names = [f"{v.name}:{number}" if v.channels > 1 else v.name for v, number in channels]
    is_complex = signals[0].fetch(0, 0, 1).dtype.kind == "c"
    return [
        channels[n] for n in choose_channels(path, names, options, is_complex=is_complex).stored
    ]


def _key(variable: Variable) -> str:
    return variable.name.rpartition(".")[2].lower().replace("_", "")


def _is_time(variable: Variable) -> bool:
    return variable.channels == 1 and _TIME.fullmatch(_key(variable)) is not None


def _stated_rate(variables: list[Variable]) -> float | None:
    for pattern in (_RATE, _INTERVAL):
        for variable in variables:
            if variable.length == 1 and pattern.fullmatch(_key(variable)):
                value = float(variable.fetch(0, 0, 1)[0].real)
                if is_plausible(value):
                    return value if pattern is _RATE else rate_of_interval(value)
    return None
