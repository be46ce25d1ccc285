"""Whether bare bytes can be samples of the datatype that they are said to have.

Each test looks for the pattern that one type leaves when it is read as another. None judges the
size of a sample or of an outlier, since impulsive noise may have any.
"""

import logging
from pathlib import Path

import numpy as np

from gsstream.formats.datatypes import Datatype
from gsstream.formats.recording.binary import Extents

logger = logging.getLogger(__name__)

JUDGED_BYTES = 1 << 14  # thousands of values, and well under a millisecond of work
_FEWEST_VALUES = 64  # different ones; fewer may form any pattern by design
_HUGE, _TINY = 1e20, 1e-25  # Integers read as floats lie beyond these, and no signal does.
_FLOAT_EXPONENTS = range(127 - 40, 127 + 40)  # of a float32, from 1e-12 to 1e12
_FLOAT_OCTAVES = 24  # which hold nine tenths of any signal's magnitudes
_PRINTABLE = bytes([9, 10, 13, *range(32, 127)])
_DIGITS = b"0123456789"


def warn_if_implausible(name: Path | str, datatype: Datatype, content: bytes | Extents) -> None:
    """Log a warning if the bytes look like another type. Of a file, only a part is judged."""
    if isinstance(content, Extents):
        start = content.read(0, JUDGED_BYTES)
        silent = start.count(0) == len(start)
        content = content.read(content.size // 32 * 16, JUDGED_BYTES) if silent else start
    if guess := likely_content(datatype, content):
        logger.warning(
            "%s does not look like %s samples, but like %s; check --format",
            *(name, datatype.name, guess),
        )


def likely_content(datatype: Datatype, content: bytes) -> str | None:
    """What the bytes seem to be, if not samples of `datatype`.

    >>> counts = np.random.default_rng(1).normal(0, 300, 1000).astype("<i2").tobytes()
    >>> likely_content(Datatype.parse("cf32"), counts)
    '16-bit integers (ci16_le or ri16_le)'
    >>> likely_content(Datatype.parse("ci16"), counts) is None
    True
    """
    content = content[: min(len(content), JUDGED_BYTES) // 8 * 8]
    code = datatype.component.str
    if _is_text(content):
        return "text"
    # An integer of 32 bits near half of full scale looks like a float, and so does a double's top.
    words = np.frombuffer(content, "<u4")[:: 2 if code == "<f8" else 1]
    if datatype.component.itemsize != 4 and _are_float32(words):
        return "32-bit floats (cf32_le or rf32_le)"
    if datatype.component.kind == "f" and not _is_wild(np.frombuffer(content, code)):
        return None
    for order, suffix in ("<", "le"), (">", "be"):
        suspect = code[1:] in ("i1", "u1", "f4", "f8") or code == ("<i2" if order == ">" else ">i2")
        if suspect and _is_int16(content, order):
            return f"16-bit integers (ci16_{suffix} or ri16_{suffix})"
    if datatype.component.kind == "f":
        return "integers, or floats of another size or byte order"
    if datatype.component.itemsize == 1 and _wraps_round(content, datatype):
        return "unsigned bytes (cu8 or ru8)" if code[1] == "i" else "signed bytes (ci8 or ri8)"
    return None


def _is_text(content: bytes) -> bool:
    if len(content) < _FEWEST_VALUES or content.translate(None, _PRINTABLE):
        return False
    # Quiet bytes around one level can be printable too, but they do not pass over the digits.
    return len(set(content) & set(_DIGITS)) > 5 and bool(set(content) & set(b"\t\n ,"))


def _is_wild(floats: np.ndarray) -> bool:
    """Whether floats lie at the ends of their range, or are NaNs with odd bits."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(floats.astype(float))
        plain_nan = np.isnan(sizes) & (sizes.view("u8") == np.float64("nan").view("u8"))
        sizes = sizes[(sizes != 0) & ~np.isinf(sizes) & ~plain_nan]
        if len(sizes) < _FEWEST_VALUES:
            return False
        huge, small = np.mean(~(sizes < _HUGE)), np.mean(sizes < 1 / _HUGE)
        garbled = np.mean(np.isnan(sizes))
        # Integers of one sign, as around an offset, all go to one end.
        one_end = huge > 0.5 or np.mean(sizes < _TINY) > 0.9
        return bool(min(huge, small) > 0.02 or garbled > 0.02 or one_end)


def _are_float32(words: np.ndarray) -> bool:
    """Whether the exponents are close together, while signs and fractions vary."""
    words = np.unique(words)
    if len(words) < _FEWEST_VALUES:
        return False
    counts = np.bincount(words >> 23 & 0xFF, minlength=256)[_FLOAT_EXPONENTS]
    in_band = np.convolve(counts, np.ones(_FLOAT_OCTAVES, int)).max()
    # The low bits of a float are random, or zero if it was made from an integer.
    low_bits = len(np.unique(words >> 8 & 0xFF)) > 128 or not np.any(words & 0xFF)
    varies = np.count_nonzero(counts) > 2 and 0.05 < np.mean(words >> 31) < 0.95
    return bool(in_band > 0.9 * len(words) and low_bits and varies)


def _is_int16(content: bytes, order: str) -> bool:
    """Whether the high bytes are small and of both signs, while the low ones take any value."""
    values = np.unique(np.frombuffer(content, f"{order}i2")).astype(int)
    if len(values) < _FEWEST_VALUES:
        return False
    low_bytes = (values + 128) % 256 - 128
    small = np.mean(np.abs(values) < 4096) > 0.7  # Of random ones, an eighth are.
    any_value = len(np.unique(low_bytes)) > 128 and np.median(np.abs(low_bytes)) > 50
    return bool(small and any_value and 0.2 < np.mean(values < 0) < 0.8)


def _wraps_round(content: bytes, datatype: Datatype) -> bool:
    """Whether bytes crowd towards both rails, yet are not held at them as clipped ones are."""
    flipped = np.frombuffer(content, "i1") ^ np.int8(-128 if datatype.component.kind == "i" else 0)
    depths = np.where(flipped < 0, ~flipped, flipped)  # steps from the nearer rail
    if len(depths) < 4 * _FEWEST_VALUES or not 0.05 < np.mean(flipped < 0) < 0.95:
        return False
    at_rails, beside, further = np.bincount(depths, minlength=3)[:3] / len(depths)
    # Quiet noise with its sign bit misread thins out smoothly, within a fifth of full scale.
    thins_out = beside > 0.02 and at_rails < 2.5 * beside and further < 1.3 * beside
    return bool(thins_out and np.median(depths) < 24)
