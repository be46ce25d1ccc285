"""What is wrong with a monitored stream: each alert is logged when it starts and when it ends."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from gsstream.monitor.calibration import Calibration
from gsstream.monitor.measurements import Measurements
from gsstream.notices import WARNING_CODES, Notice

log = logging.getLogger(__name__)

NO_INPUT, NOT_STORED = "no_input", "not_stored"
ALERT_CODES = (
    *(NO_INPUT, NOT_STORED, "not_finite", "high_background", "high_burst_rate"),
    *(code for code, alerts in WARNING_CODES.items() if alerts),
)

# A warning ends when this many reports in a row have lacked it. Each time that it comes back soon,
# its hold doubles, so that one at the edge of its test cannot flicker.
_FIRST_HOLD, _LONGEST_HOLD = 4, 512
# These come and go with the noise's level, and are cured only by changing the gain.
_FIRST_HOLDS = {"clipped": 32, "coarse_quantisation": 32}

_PATIENCE_SECONDS = 3.0  # longer than a network's hiccup, and short enough to act on
_FIRST_PATIENCE_SECONDS = 10.0  # A sender that was started with the monitor may need this long.
_PATIENCE_BUFFERS = 2.5  # A slow stream in long messages is not late until it has missed one.
_RECOVERY_SECONDS = 1.0  # of input, so that one stray message does not end the alert


@dataclass
class Conditions:
    """The warnings that are in force, with hysteresis.

    Attributes
    ----------
    alerts, facts : dict
        A sentence for each code: of faults that one can act on, and of lasting facts about the
        channel. Each change makes new ones, so another thread may read them.
    """

    alerts: dict[str, str] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    absent: dict[str, int] = field(default_factory=dict)  # reports since each code was last seen
    holds: dict[str, int] = field(default_factory=dict)

    def review(self, seen: Mapping[str, str]) -> None:
        """Take the warnings of one report, as a sentence for each code."""
        for code in [code for code in self.absent if code not in seen]:
            self.absent[code] += 1
            if self.absent[code] == self.holds[code]:
                self.end(code)
            elif self.absent[code] > 2 * _LONGEST_HOLD:
                del self.absent[code], self.holds[code]
        for code, text in seen.items():
            hold = self.holds.get(code) or _FIRST_HOLDS.get(code, _FIRST_HOLD)
            has_returned = self.absent.get(code, 0) >= hold
            self.holds[code] = min(2 * hold, _LONGEST_HOLD) if has_returned else hold
            self.absent[code] = 0
            self.start(code, text)

    @property
    def held(self) -> list[str]:
        """The codes that the last report lacked, and that are in force only by their hold."""
        return [code for code in (*self.alerts, *self.facts) if self.absent.get(code)]

    def settle(self) -> None:
        """End the warnings that are only held, as at the end of a stream."""
        for code in self.held:
            self.end(code)

    def start(self, code: str, text: str) -> None:
        """Put a warning in force, or renew its sentence."""
        if code not in ALERT_CODES:
            self.facts = dict(sorted({**self.facts, code: text}.items()))
            return
        if code not in self.alerts:
            log.warning("alert %s started: %s", code, text)
        self.alerts = dict(sorted({**self.alerts, code: text}.items()))

    def set(self, code: str, text: str | None) -> None:
        """Start a warning that needs no hold, or end it if there is no `text`."""
        if text:
            self.start(code, text)
        elif code in self.alerts:
            self.end(code)

    def end(self, code: str) -> None:
        """Take a warning out of force, if it is in."""
        if code in self.alerts:
            log.info("alert %s ended", code)
        self.alerts = {key: text for key, text in self.alerts.items() if key != code}
        self.facts = {key: text for key, text in self.facts.items() if key != code}

    def stored(self) -> "Conditions":
        """Without `no_input`, which says nothing about the run that resumes."""
        alerts = {code: text for code, text in self.alerts.items() if code != NO_INPUT}
        return replace(self, alerts=alerts)


@dataclass(frozen=True)
class Limits:
    """The user's own: on the background, in the calibration's unit, and on bursts a second."""

    background: float | None = None
    burst_rate: float | None = None
    calibration: Calibration = field(default_factory=Calibration)

    def notices(self, channels: Sequence[Measurements]) -> list[Notice]:
        """One for each limit that is exceeded, which names the highest channel."""
        levels = [self.calibration.convert(measured.background_dbfs) for measured in channels]
        rates = [m.bursts.rate if m.bursts and m.rate else None for m in channels]
        found = []
        for name, limit, values, unit in (
            ("background", self.background, levels, self.calibration.unit),
            ("burst rate", self.burst_rate, rates, "a second"),
        ):
            known = [(value, number) for number, value in enumerate(values) if value is not None]
            if limit is not None and known and (highest := max(known))[0] > limit:
                label = f"channel {highest[1]}: " if len(channels) > 1 else ""
                text = f"the {name} is {highest[0]:.4g} {unit}, over the limit of {limit:g}"
                found.append(Notice(f"high_{name.replace(' ', '_')}", label + text))
        return found


class InputWatch:
    """Tells when input has stopped. Time that the block spends on its own work does not count."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._patience = _FIRST_PATIENCE_SECONDS
        self._waiting_since: float | None = None
        self._flowing_since = -math.inf
        self.is_stalled = False

    def arrived(self, seconds: float) -> None:
        """Note a buffer that lasts so long; 0 if that is not known."""
        self._patience = max(_PATIENCE_SECONDS, _PATIENCE_BUFFERS * seconds)
        self._waiting_since = None
        if self.is_stalled:
            self.is_stalled, self._flowing_since = False, self._clock()
        elif self._clock() >= self._flowing_since + _RECOVERY_SECONDS:
            self._flowing_since = -math.inf

    def problem(self) -> str | None:
        """The alert's sentence while it lasts. Call this after each buffer, and while waiting."""
        now = self._clock()
        if self._waiting_since is None:
            self._waiting_since = now
        if now - self._waiting_since >= self._patience:
            self.is_stalled = True
            return (
                f"no input for {now - self._waiting_since:.0f} s, so the rate is 0; "
                "check the sender and the link"
            )
        return None if self._flowing_since == -math.inf else "the input has only just come back"
