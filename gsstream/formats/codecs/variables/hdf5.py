"""HDF5 files. Each numeric dataset is a variable, and so is each attribute that is one number."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gsstream.formats.codecs.variables.arrays import Variable, indexed_array
from gsstream.formats.codecs.variables.digital_rf import is_digital_rf, read_digital_rf
from gsstream.formats.codecs.variables.reader import VariableSamples
from gsstream.formats.recording.reading import Samples, parsing
from gsstream.formats.recording.source import InputFile

_WHAT = "HDF5 file"


def open_hdf5(source: InputFile) -> Any:
    import h5py

    return source.resources.enter_context(h5py.File(source.file, "r"))


def is_stored_here(dataset: Any) -> bool:
    """Whether reading a dataset opens no other file."""
    return not (dataset.external or dataset.is_virtual)


def read_hdf5(source: InputFile) -> Samples:
    import h5py

    variables: list[Variable] = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and is_stored_here(node):
            if "OCTAVE_NEW_FORMAT" in node.parent.attrs:  # x/value is Octave's variable x
                name = name.replace("/value", "")
            variables.extend(indexed_array(name, node))
        variables.extend(_attributes(f"{name}/", node))

    with parsing(_WHAT):
        file = open_hdf5(source)
        variables.extend(_attributes("", file))
        file.visititems(visit)  # It follows no link to another file.
        if is_digital_rf(variables):
            return read_digital_rf(source, file, variables)
    return VariableSamples(source, variables, _WHAT)


def _attributes(prefix: str, node: Any) -> Iterator[Variable]:
    for name in node.attrs:
        try:
            value = np.asarray(node.attrs[name])
            number = value.astype(float if value.dtype.kind in "SUO" else value.dtype)
        except (OSError, TypeError, ValueError):  # text, or a type that h5py does not know
            continue
        if number.size == 1:
            yield from indexed_array(prefix + name, number)
