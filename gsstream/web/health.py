"""Whether what the page shows of a block is live, and if not, why."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

_PATIENCE_SECONDS = 3.0  # as for a monitor's alert `no_input`
_PATIENCE_BUFFERS = 2.5
_OLD_SECONDS = 60.0  # Figures of this age are no longer live, whatever the interval of reports.


class Health(NamedTuple):
    """A `stopped` block's figures stand still; one at `alert` runs, but needs a look."""

    level: Literal["live", "idle", "alert", "stopped"]
    text: str


class Flow:
    """Tells a stream that has stopped from one that comes in long messages."""

    def __init__(self) -> None:
        self._samples: Any = None
        self._moved = -math.inf
        self._patience = _PATIENCE_SECONDS
        self.has_stopped = False

    def update(self, status: Mapping[str, Any], now: float) -> None:
        samples, rate = status.get("samples"), status.get("rate")
        if isinstance(samples, int) and isinstance(self._samples, int) and samples > self._samples:
            lasts = (samples - self._samples) / rate if isinstance(rate, float) and rate else 0
            # A file is read faster than it lasts, so the clock limits the patience too.
            pause = min(lasts, now - self._moved)
            self._patience, self._moved = max(_PATIENCE_SECONDS, _PATIENCE_BUFFERS * pause), now
        self._samples = samples
        self.has_stopped = status.get("throughput") == 0 and now > self._moved + self._patience


def judge(
    problem: str | None,
    status: Mapping[str, Any],
    alerts: Mapping[str, str],
    has_stopped: bool,
    age: float | None,
) -> Health:
    """`age` is that of a monitor's figures: infinite before the first; None for other blocks."""
    mirror = status.get("mirror")
    if problem:
        return Health("idle" if problem in ("starting", "ended") else "stopped", problem)
    if status.get("throughput") == 0 and "not_finite" in alerts and "no_input" not in alerts:
        return Health("stopped", "the input is NaN")
    if status.get("state") == "starting":
        return Health("idle", "starting")
    if has_stopped or "no_input" in alerts:
        is_held_up = status.get("waiting") == "output"
        return Health("stopped", "the output is not taken" if is_held_up else "no input")
    if alerts:
        return Health("alert", f"{len(alerts)} alert{'s' * (len(alerts) > 1)}")
    if isinstance(mirror, dict) and mirror.get("error"):
        return Health("alert", "a twin was refused")
    if age == math.inf:
        return Health("idle", "no figures yet")
    if age is not None and age >= _OLD_SECONDS:
        return Health("alert", "old figures")
    return Health("live", "live")
