"""MATLAB's .mat files. Every numeric vector or matrix column in one is a channel."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.arrays import ArraySamples, time_axis
from gsstream.formats.channels import MAX_CHANNELS, choose_channels
from gsstream.formats.reading import Samples, parsing
from gsstream.streams import ReadOptions

_NUMERIC = re.compile(r"double|single|u?int(8|16|32|64)")
_RATE = re.compile(r"fs|sr|s?rate|fsamp|samp(le|ling)?(rate|freq|frequency)(hz)?|fshz")
_INTERVAL = re.compile(r"dt|ts|tinterval|samp(le|ling)(interval|period|time)")
_TIME = re.compile(r"t|time|times|timestamps?")
_MAX_DEPTH = 4  # of structs within structs
_TIMES_CHECKED = 1 << 16


@dataclass(frozen=True)
class _Variable:
    name: str
    values: Any  # an array, or an HDF5 dataset that is read piece by piece

    @property
    def key(self) -> str:
        return self.name.rpartition(".")[2].lower().replace("_", "")

    @property
    def length(self) -> int:
        return max(self.values.shape)

    @property
    def channels(self) -> int:
        return min(self.values.shape)

    def fetch(self, channel: int, start: int, count: int) -> np.ndarray:
        span = slice(start, start + count)
        where = (span, channel) if time_axis(self.values.shape)[0] == 0 else (channel, span)
        with parsing("MATLAB file"):
            values = self.values[where]
            if values.dtype.names:
                return values["real"] + 1j * values["imag"]
        return values


def read_matlab(path: Path, file: IO[bytes], resources: ExitStack, options: ReadOptions) -> Samples:
    with parsing("MATLAB file"):
        variables = [
            variable
            for variable in _load(file, resources)
            if len(variable.values.shape) == 2 and variable.channels
        ]
    vectors = [v for v in variables if v.length > 1 and v.channels <= MAX_CHANNELS]
    times = [v for v in vectors if v.channels == 1 and _TIME.fullmatch(v.key)]
    signals = [v for v in vectors if not any(v is time for time in times)] or vectors
    if named := [
        v for v in vectors if v.name == options.channel and (v.channels > 1 or not options.iq)
    ]:
        signals, options = named, replace(options, channel=None)
    if not signals:
        raise InputError("it holds no numeric vector or matrix")
    signals.sort(key=lambda variable: -variable.length)  # settings are short, and so come last
    channels = [(v, number) for v in signals for number in range(v.channels)]
    names = [f"{v.name}:{number}" if v.channels > 1 else v.name for v, number in channels]
    is_complex = signals[0].fetch(0, 0, 1).dtype.kind == "c"
    chosen = [channels[n] for n in choose_channels(path, names, options, is_complex=is_complex)]
    kinds = {(variable.length, variable.fetch(0, 0, 1).dtype) for variable, _ in chosen}
    if len(kinds) > 1:
        raise InputError("--iq needs two channels of one length and type")
    length, dtype = kinds.pop()

    def fetch(rail: int, start: int, count: int) -> np.ndarray:
        variable, number = chosen[rail]
        return variable.fetch(number, start, count)

    samples = ArraySamples(path, dtype, length, len(chosen), fetch, replace(options, channel="0"))
    samples.rate = _stated_rate(variables) or _rate_of_times(
        [t for t in times if t.length == length]
    )
    return samples


def _load(file: IO[bytes], resources: ExitStack) -> Iterator[_Variable]:
    from scipy.io import matlab

    if matlab.matfile_version(file)[0] == 2:
        import h5py

        yield from _hdf5_variables(resources.enter_context(h5py.File(file, "r")), "")
        return
    with warnings.catch_warnings(action="ignore"):
        classes = {name: kind for name, _, kind in matlab.whosmat(file)}
        wanted = [
            name for name, kind in classes.items() if kind == "struct" or _NUMERIC.fullmatch(kind)
        ]
        stored = matlab.loadmat(file, variable_names=wanted)
        # MATLAB stores whole-valued doubles as small integers, which must not be scaled as such.
        # mat_dtype undoes that, but drops imaginary parts, so it is a second reading.
        narrowed = [name for name in wanted if stored[name].dtype.kind in "iuV"]
        typed = matlab.loadmat(file, variable_names=narrowed, mat_dtype=True)
    for name in wanted:
        yield from _loaded_variables(name, stored[name], typed.get(name, stored[name]))


def _loaded_variables(name: str, stored: Any, typed: Any) -> Iterator[_Variable]:
    if not isinstance(stored, np.ndarray):
        return
    if stored.dtype.names and stored.size == 1 and name.count(".") < _MAX_DEPTH:
        for field in stored.dtype.names:
            inner = (array[field].item() for array in (stored, typed))
            yield from _loaded_variables(f"{name}.{field}", *inner)
    elif typed.dtype.kind in "iufc":
        yield _Variable(name, stored if stored.dtype.kind == "c" else typed)


def _hdf5_variables(group: Any, prefix: str) -> Iterator[_Variable]:
    import h5py

    for name in group:
        # Links and external storage would read other files; MATLAB writes neither.
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(node, h5py.Group):
            if kind == "struct" and prefix.count(".") < _MAX_DEPTH:
                yield from _hdf5_variables(node, f"{prefix}{name}.")
        elif _NUMERIC.fullmatch(kind) and not (node.external or node.is_virtual):
            yield _Variable(prefix + name, node)


def _stated_rate(variables: list[_Variable]) -> float | None:
    for pattern, power in ((_RATE, 1), (_INTERVAL, -1)):
        for variable in variables:
            if variable.length == 1 and pattern.fullmatch(variable.key):
                value = float(variable.fetch(0, 0, 1)[0].real)
                if 1e-30 < value < 1e30:
                    return value if power == 1 else float(f"{1 / value:.12g}")
    return None


def _rate_of_times(times: list[_Variable]) -> float | None:
    if not times:
        return None
    steps = np.diff(times[0].fetch(0, 0, _TIMES_CHECKED).real.astype(float))
    step = steps.mean()
    return float(f"{1 / step:.9g}") if np.all(np.abs(steps - step) < step / 2) else None
