"""What the single numbers in a file of variables say about a signal: its rate, scale and tuning."""

import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from gsstream.formats.codecs.variables.arrays import Variable
from gsstream.formats.recording.timeline import is_plausible, rate_of_interval
from gsstream.formats.recording.timing import capture_fields

_RATE = re.compile(
    r"(?:fs|sr|sfreq|s?rate|fsamp(?:le)?|sampfreq|\w*samp(?:le|ling)?(?:rate|freq|frequency)"
    r"|samplespersec(?:ond)?)(?:in)?(?:([kmg]?)(?:hz|sps))?"
)
_INTERVAL = re.compile(
    r"(?:dt|ts|tsamp(?:le)?|tinterval|timestep|delta[tx]|(?:x|wf|time)inc(?:r|rement)?"
    r"|\w*samp(?:le|ling)(?:interval|period|time))(?:in)?(?:([munp]?)s(?:ec)?)?"
)
# As in LIGO's files. It may be a distance, so any other rate or interval counts for more.
_SPACING = re.compile(r"dx|xspacing|xdelta|xstep")
_FREQUENCY = re.compile(
    r"(?:fc|inputcenter|(?:rf)?(?:center|centre|carrier)freq(?:uency)?)(?:in)?(?:([kmg]?)hz)?"
)
_UNIX_TIME, _NANOSECONDS = re.compile("timestampcoarses"), re.compile("timestampfinens")
_FULL_SCALE = re.compile("datasetscalingfactor")  # These three are ITU-R SM.2117's.
_HERTZ = {"k": 1e3, "m": 1e6, "g": 1e9}
_SECONDS = {"m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
# An oscilloscope's or netCDF's counts stand for (count − zero) × step + origin.
_STEP = re.compile(r"yinc(?:r|rement)?|ymult|scalefactor")
_ORIGIN = re.compile(r"yorg|yorigin|yzero|addoffset")
_ZERO, _UNSIGNED_ZERO = re.compile("yoff"), re.compile("yoff|yref|yreference")
_SEPARATOR = re.compile(r"[./]")


def key_of(variable: Variable) -> str:
    """The last part of a name, in lower case, without spaces or punctuation."""
    return re.sub(r"[\W_]", "", _SEPARATOR.split(variable.name)[-1].lower())


class Settings:
    """The numbers that bear on one signal: those nearest to it in the file come first."""

    def __init__(self, signal: Variable, variables: Sequence[Variable]) -> None:
        place = _SEPARATOR.split(signal.name)

        def distance(variable: Variable) -> tuple[int, int]:
            *outer, own = _SEPARATOR.split(variable.name)
            levels = len(place) - len(outer) if outer == place[: len(outer)] else len(place) + 1
            # Of analog_sample_rate and digital_sample_rate, the first goes with analog_0.
            return levels, not ("_" in own and place[-1].startswith(own.partition("_")[0] + "_"))

        numbers = sorted((v for v in variables if v.length == 1), key=distance)
        self._numbers = [(distance(variable), key_of(variable), variable) for variable in numbers]

    def rate(self) -> float | None:
        """The sample rate in hertz, from a rate, an interval or a ratio."""
        rates = [
            (distance, 0, value * _HERTZ.get(name[1], 1))
            for distance, name, value in self._find(_RATE)
            if is_plausible(value)
        ]
        rates += [
            (distance, 1, rate_of_interval(value * _SECONDS.get(name[1], 1)))
            for distance, name, value in self._find(_INTERVAL)
            if is_plausible(value)
        ]
        over, under = (
            self._own(re.compile(f"samplerate{p}")) for p in ("numerator", "denominator")
        )
        if over and under and is_plausible(over / under):
            return over / under
        if not rates and (step := self._own(_SPACING)) and is_plausible(step):
            return rate_of_interval(step)
        return min(rates, key=lambda found: found[:2])[2] if rates else None

    def capture(self, is_complex: bool) -> dict[str, Any]:
        """The centre frequency and the time of the first sample, as a SigMF capture has them."""
        found = self._find(_FREQUENCY) if is_complex else ()
        frequencies = (value * _HERTZ.get(name[1], 1) for _, name, value in found)
        time = Fraction(self._own(_UNIX_TIME) or 0) + Fraction(self._own(_NANOSECONDS) or 0) / 10**9
        return capture_fields(next(frequencies, None), time)

    def scale(self, stored: np.ndarray) -> tuple[float, float] | None:
        """The gain and the offset that turn counts into units, if `stored` are such counts."""
        if (whole := self._own(_FULL_SCALE)) and whole != 1:
            return whole / (2 ** (8 * stored.itemsize - 1) if stored.dtype.kind == "i" else 1), 0
        step = self._own(_STEP)
        if not (step and is_plausible(abs(step))):
            return None
        are_counts = stored.dtype.kind in "iu" or (
            stored.dtype.kind == "f" and np.all(stored == np.round(stored)) and np.ptp(stored) > 1
        )
        if not are_counts:
            return None
        zero = self._own(_UNSIGNED_ZERO if stored.dtype.kind == "u" else _ZERO) or 0
        return step, (self._own(_ORIGIN) or 0) - zero * step

    def _find(self, pattern: re.Pattern[str]) -> Iterator[tuple[tuple[int, int], re.Match, float]]:
        for distance, key, variable in self._numbers:
            if name := pattern.fullmatch(key[:80]):
                yield distance, name, float(variable.floats(0, 0, 1, scaled=False)[0].real)

    def _own(self, pattern: re.Pattern[str]) -> float | None:
        """A finite number that is an attribute of the signal, or stands beside it."""
        found = (value for (levels, _), _, value in self._find(pattern) if levels <= 1)
        return next(filter(np.isfinite, found), None)
