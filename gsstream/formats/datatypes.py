"""SigMF's 28 sample types, and the conversion between their bytes and floats."""

import re
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from gsstream.errors import InputError

_COMPONENTS = ("f32", "f64", "i32", "i16", "i8", "u32", "u16", "u8")
_SYNONYMS = {
    "float": "f32",
    "single": "f32",
    "double": "f64",
    "short": "i16",
    "complex": "cf32",
    "complex64": "cf32",
    "complex128": "cf64",
    "fc32": "cf32",
    "fc64": "cf64",
    "sc8": "ci8",
    "sc16": "ci16",
    "sc32": "ci32",
}
_SPELLING = re.compile(r"([rc]?)(float|f|int|i|s|uint|u)(8|16|32|64)(?:[_-]?(le|be))?")


@dataclass(frozen=True)
class Datatype:
    """How one sample is stored.

    An integer n of b bits stands for n / 2^(b−1), after taking 2^(b−1) off an unsigned one.

    >>> datatype = Datatype.parse("int16")
    >>> datatype.name, datatype.decode(b"\\x00\\x40")
    ('ri16_le', array([0.5], dtype=float32))
    >>> datatype.encode(np.array([-0.25, 3.0]))
    (array([-8192, 32767], dtype=int16), 1)
    """

    component: np.dtype  # one rail as stored, with its byte order
    is_complex: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        """The type with this SigMF name or common spelling. Little-endian unless it says."""
        spelling = text.strip().lower()
        if match := _SPELLING.fullmatch(_SYNONYMS.get(spelling, spelling)):
            field, word, bits, order = match.groups()
            kind = word[0].replace("s", "i")
            if kind + bits in _COMPONENTS:
                code = f"{'>' if order == 'be' else '<'}{kind}{int(bits) // 8}"
                return cls(np.dtype(code), field == "c")
        raise InputError(
            f"unknown format {text[:80]!r}; a format is r (real) or c (complex), then one of "
            f"{', '.join(_COMPONENTS)}, then _le or _be, as in cf32_le, ri16_le or cu8"
        )

    @classmethod
    @cache  # A reader asks at every buffer.
    def of(cls, dtype: np.dtype) -> Self | None:
        """The type that is stored as this NumPy type, where SigMF has one."""
        is_complex = dtype.kind == "c"
        component = dtype
        if is_complex:
            component = np.dtype(f"{dtype.str[0]}f{dtype.itemsize // 2}")
        known = f"{component.kind}{8 * component.itemsize}" in _COMPONENTS
        return cls(component, is_complex) if known else None

    @property
    def name(self) -> str:
        order = {"<": "_le", ">": "_be", "|": ""}[self.component.str[0]]
        field = "c" if self.is_complex else "r"
        return f"{field}{self.component.kind}{8 * self.component.itemsize}{order}"

    @cached_property
    def itemsize(self) -> int:
        """Bytes in one sample."""
        return self.component.itemsize * (2 if self.is_complex else 1)

    @cached_property
    def dtype(self) -> np.dtype:
        """The float or complex type that holds every stored value exactly."""
        return np.result_type(self._rail, np.complex64) if self.is_complex else self._rail

    def as_complex(self) -> Self:
        return replace(self, is_complex=True)

    @cached_property
    def _rail(self) -> np.dtype:
        return np.result_type(self.component, np.float32)

    @cached_property
    def _full_scale(self) -> int:
        return 1 << (8 * self.component.itemsize - 1)

    def decode(self, content: Any) -> np.ndarray:
        """The samples in a bytes-like object. Native floats are a view of it, not a copy."""
        size = memoryview(content).nbytes
        if size % self.itemsize:
            raise InputError(
                f"{size} bytes are not a whole number of {self.name} samples "
                f"of {self.itemsize} bytes"
            )
        stored = np.frombuffer(content, self.component)
        rails = stored.astype(self._rail, copy=not stored.flags.aligned)
        if self.component.kind == "u":
            rails -= self._full_scale
        if self.component.kind != "f":
            rails *= 1 / self._full_scale
        return rails.view(self.dtype)

    def check_holds(self, dtype: np.dtype) -> None:
        """Refuse real samples for a complex type, and the reverse."""
        if (dtype.kind == "c") != self.is_complex:
            other = replace(self, is_complex=not self.is_complex)
            have, need = ("real", "complex") if self.is_complex else ("complex", "real")
            raise InputError(
                f"the samples are {have}, but the format {self.name} is {need}; "
                f"its {have} counterpart is {other.name}"
            )

    def encode(self, samples: np.ndarray) -> tuple[np.ndarray, int]:
        """A contiguous array of the stored bytes, and how many samples did not fit.

        Values are rounded to the nearest and held at the type's limits. A NaN becomes the
        integer for zero, and is counted. Native floats are passed on without a copy. Several
        channels come out interleaved, in one dimension.
        """
        self.check_holds(samples.dtype)
        samples = np.ascontiguousarray(samples, np.result_type(samples.dtype, np.float32)).ravel()
        rails = samples.view(samples.real.dtype)
        convert = self._to_floats if self.component.kind == "f" else self._to_integers
        stored, clipped = convert(rails)
        if self.is_complex and self.component.kind == "f":
            stored = stored.view(f"{self.component.str[0]}c{self.itemsize}")
        if clipped is None:
            return stored, 0
        if self.is_complex:
            clipped = clipped[::2] | clipped[1::2]
        return stored, int(np.count_nonzero(clipped))

    def _to_floats(self, rails: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        if rails.itemsize == self.component.itemsize:
            return rails.astype(self.component, copy=False), None
        with np.errstate(over="ignore", invalid="ignore"):
            stored = rails.astype(self.component)
        clipped = np.isinf(stored)
        if not clipped.any():
            return stored, None
        clipped &= np.isfinite(rails)
        stored[clipped] = np.copysign(np.finfo(self._rail).max, rails[clipped])
        return stored, clipped

    def _to_integers(self, rails: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        low, high = -self._full_scale, self._full_scale - 1
        with np.errstate(over="ignore", invalid="ignore"):
            levels = np.multiply(rails, self._full_scale, dtype=np.result_type(rails, self._rail))
            np.rint(levels, out=levels)
        clipped = None
        if len(levels) and not (levels.min() >= low and levels.max() <= high):
            held = np.clip(levels, low, high)
            clipped = held != levels
            held[np.isnan(held)] = 0
            levels = held
        if self.component.kind == "u":
            levels += self._full_scale
        return levels.astype(self.component), clipped


def as_floats(stored: np.ndarray) -> np.ndarray:
    """Numbers of any type as floats. Integers of up to 32 bits become fractions of full scale."""
    if datatype := Datatype.of(stored.dtype):
        content = np.ascontiguousarray(stored).reshape(-1).view("u1")
        return datatype.decode(content).reshape(stored.shape)
    return stored.astype(np.complex128 if stored.dtype.kind == "c" else np.float64)
