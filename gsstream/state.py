"""Saved state: declared dataclasses to plain values and arrays, and back."""

import dataclasses
from typing import Any

import numpy as np

_TAG = "@"  # the key that names a value's class; no field can have this name
_SPARSE, _RECORDS, _COMPLEX = "sparse array", "record array", "complex number"
_FEWEST_FOR_SPARSE = 4096  # Histograms are this long or more, and most of their bins are empty.


class StateCodec:
    """Stores instances of the given dataclasses, and builds no others.

    The fields that `__init__` takes are stored, and `__post_init__` rebuilds the rest. A class
    that must not be stored as it stands has a method `stored`, which gives the instance to store.

    >>> @dataclasses.dataclass
    ... class Counter:
    ...     count: int = 0
    >>> codec = StateCodec(Counter)
    >>> codec.encode([Counter(3)])
    [{'@': 'Counter', 'count': 3}]
    >>> codec.decode(_)
    [Counter(count=3)]
    """

    def __init__(self, *classes: type) -> None:
        self._classes = {cls.__name__: cls for cls in classes}

    def encode(self, value: Any) -> Any:
        """A copy that `formats.storage.checkpoints` can pack."""
        if self._classes.get(type(value).__name__) is type(value):
            value = value.stored() if hasattr(value, "stored") else value
            fields = {name: self.encode(getattr(value, name)) for name in _fields(type(value))}
            return {_TAG: type(value).__name__, **fields}
        if isinstance(value, np.ndarray):
            return _encode_array(value)
        if isinstance(value, complex):
            return {_TAG: _COMPLEX, "parts": [value.real, value.imag]}
        if isinstance(value, dict):
            return {key: self.encode(item) for key, item in value.items()}
        return list(map(self.encode, value)) if isinstance(value, list | tuple) else value

    def decode(self, plain: Any) -> Any:
        """The inverse of `encode`. A damaged state raises LookupError, TypeError or ValueError."""
        if isinstance(plain, list):
            return list(map(self.decode, plain))
        if not isinstance(plain, dict):
            return plain.copy() if isinstance(plain, np.ndarray) else plain
        if plain.get(_TAG) == _SPARSE:
            array = np.zeros(plain["shape"], plain["values"].dtype)
            array.flat[plain["places"]] = plain["values"]
            return array
        if plain.get(_TAG) == _COMPLEX:
            return complex(*plain["parts"])
        if plain.get(_TAG) == _RECORDS:
            columns = plain["columns"]
            fields = [(name, column.dtype) for name, column in columns.items()]
            return np.rec.fromarrays(columns.values(), fields).view(np.ndarray)
        if _TAG not in plain:
            return {key: self.decode(item) for key, item in plain.items()}
        cls = self._classes[plain[_TAG]]
        return cls(**{name: self.decode(plain[name]) for name in _fields(cls)})


def _fields(cls: Any) -> list[str]:
    if issubclass(cls, tuple):
        return list(cls._fields)
    return [field.name for field in dataclasses.fields(cls) if field.init]


def _encode_array(array: np.ndarray) -> Any:
    if names := array.dtype.names:
        return {_TAG: _RECORDS, "columns": {name: array[name].copy() for name in names}}
    if array.size >= _FEWEST_FOR_SPARSE and len(places := np.flatnonzero(array)) < array.size / 2:
        places = places.astype(np.uint32)
        values = array.ravel()[places]
        return {_TAG: _SPARSE, "shape": list(array.shape), "places": places, "values": values}
    return array.copy()
