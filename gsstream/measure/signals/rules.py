"""The options that say what counts as a signal."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.quantities import Duration, as_band, as_duration


@dataclass(frozen=True)
class SignalRules:
    """`exclude` has edges in Hz. It and `longest_burst` apply even with `keep_signals`."""

    exclude: list[list[float]] = field(default_factory=list)
    longest_burst: Duration | None = None
    keep_signals: bool = False

    @classmethod
    def checked(cls, exclude: Any, longest_burst: Any, keep_signals: bool) -> "SignalRules":
        """`exclude` is one band or several, each a text such as "4k:9k" or a pair of edges."""
        bands = [] if exclude is None else [exclude] if isinstance(exclude, str) else exclude
        if not isinstance(bands, list | tuple):
            raise InputError(f"exclude must be a band or a list of bands, not {exclude!r:.40}")
        if bands and all(np.isscalar(edge) and ":" not in str(edge) for edge in bands):
            bands = [exclude]
        if longest_burst is not None:
            longest_burst = as_duration("longest_burst", longest_burst, positive=True)
        edges = [list(as_band("exclude", band)) for band in bands]
        return cls(edges, longest_burst, bool(keep_signals))


KEEP_ALL = SignalRules(keep_signals=True)
