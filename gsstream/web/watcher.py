"""Asks one block for its state at a steady pace, so that no browser ever waits on a block."""

import contextlib
import dataclasses
import math
import threading
import time
from typing import Any

import msgpack
import msgspec

from gsstream.errors import InputError
from gsstream.monitor.measurements import Measurements
from gsstream.monitor.readable import GS_NOTES, is_gs, worded
from gsstream.monitor.report import Report
from gsstream.noise.base import KINDS
from gsstream.noise.resolver import scaling_change
from gsstream.runtime.control.server import Handler, parse_request
from gsstream.web.health import Flow, judge
from gsstream.web.history import History
from gsstream.web.replies import (
    Envelope,
    Exceedance,
    Reply,
    Waterfall,
    exceedance_curves,
    plain,
    read,
)
from gsstream.web.stored import stored_history

SPANS = {"minute": 60, "quarter": 900, "hour": 3600, "day": 86_400, "all": math.inf}
MAX_LEVEL_STEP_DB = 200  # more than the range of any converter, so a larger step is a mistake

_IDLE_SECONDS = 1.0  # between questions with no page open: often enough for the metrics
_WATCHED_SECONDS = 0.25  # with a page open, so that its plots move
_ATTENTION_SECONDS = 3.0  # A page that has not asked for this long has been closed.
# A block that is busy compiling can miss one question without being down.
_SILENT_SECONDS = 1.5
_HUNG_SECONDS = 5.0  # A block in this process has no timeout, so its silence is all that shows.


class Watcher:
    """Whatever the number of browsers, the block is asked at most four times a second."""

    def __init__(self, name: str, handler: Handler) -> None:
        self.name = name
        self.status: dict[str, Any] = {}
        self.params: dict[str, Any] = {}
        self._problem: str | None = "starting"
        self._flow = Flow()
        self.history = History()
        self.channels: list[Measurements] = []
        self.alerts: dict[str, str] | None = None
        self._handler = handler
        self._plots: dict[str, Any] = {}
        self._encoded: dict[str, bytes] = {}
        self._answered = self._watched = -math.inf
        self._asking = threading.Lock()
        self._showing = threading.Lock()
        self._wake = threading.Event()
        self._closing = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._follow, name="dashboard watcher", daemon=True).start()

    def close(self) -> None:
        """Does not wait, since a question to a block that has ended takes a while to fail."""
        self._closing.set()
        self._wake.set()

    @property
    def problem(self) -> str | None:
        """Why the block's status is not current, if it is not."""
        has_hung = time.monotonic() > self._answered + _HUNG_SECONDS
        return self._problem or ("not answering" if has_hung else None)

    @property
    def _is_watched(self) -> bool:
        return time.monotonic() < self._watched + _ATTENTION_SECONDS

    def _follow(self) -> None:
        while not self._closing.is_set():
            self._wake.clear()
            with self._asking:
                self._poll("view" if self._is_watched else "get")
            self._closing.wait(_WATCHED_SECONDS)
            if not self._is_watched:
                self._wake.wait(_IDLE_SECONDS - _WATCHED_SECONDS)

    def _poll(self, op: str) -> None:
        try:
            self._take(msgspec.convert(plain(self._ask({"op": op})), Reply))
        except TimeoutError:
            if self.status and time.monotonic() > self._answered + _SILENT_SECONDS:
                self._problem = "ended" if self.status.get("state") == "ending" else "not answering"
        except Exception as error:  # A fault in a user's block must not end the watch.
            self._problem = f"cannot be read: {error}"

    def _ask(self, message: dict[str, Any]) -> dict[str, Any]:
        reply = self._handler(message)
        if not reply.get("ok"):
            raise InputError(str(reply.get("error")))
        return reply

    def _take(self, reply: Reply) -> None:
        envelope, exceedance = read(reply.envelope, Envelope), read(reply.exceedance, Exceedance)
        estimates = read(reply.estimates or [reply.status.get("estimate")], list[Report]) or []
        estimates = [report for report in estimates if report.time]
        is_complex = any(isinstance(estimate.offset, list) for estimate in estimates[-1:])
        curves = exceedance and exceedance_curves(exceedance, is_complex)
        latest = read(reply.status.get("estimate"), Report)
        if not self.status and isinstance(path := reply.status.get("history"), str):
            with contextlib.suppress(InputError):  # A new history has no minute yet.
                self.history.begin_with(*stored_history(path))
        with self._showing:
            self.channels = latest.all_channels if latest else []
            self.alerts = read(reply.status.get("alerts"), dict[str, str])
            self.status, self.params = reply.status, reply.params
            self._problem, self._answered = None, time.monotonic()
            self._flow.update(reply.status, self._answered)
            self.history.extend(estimates)
            if envelope:
                self._plots = {
                    "envelope": envelope,
                    "exceedance": curves,
                    "half_life": exceedance and exceedance.half_life,
                    "waterfall": read(reply.waterfall, Waterfall),
                }
            self._encoded.clear()

    def summary(self) -> dict[str, Any]:
        status = {key: value for key, value in self.status.items() if key != "estimate"}
        estimates = "estimate" in self.status and "alarms" in self.status
        problem, latest = self.problem, self.history.latest
        age = max(time.time() - latest.time, 0) if latest else math.inf if estimates else None
        health = judge(problem, status, self.alerts or {}, self._flow.has_stopped, age)
        return {
            "name": self.name,
            "problem": problem,
            "health": health._asdict(),
            "figures_age": age,
            "status_age": time.monotonic() - self._answered,
            "status": status,
            "params": self.params,
            "alerts": self.alerts,
            "calibrated": latest and latest.calibrated,
            "channels": [dataclasses.replace(c, spectrum=None, apd=None) for c in self.channels],
            "estimates": estimates,
        }

    def view(self, span: str) -> bytes:
        """All that the page draws of this block, as JSON. Asking keeps the plots coming."""
        self._watched = time.monotonic()
        self._wake.set()
        with self._showing:
            if span not in self._encoded:
                latest = self.history.latest
                past = {"estimate": latest, "history": self.history.view(SPANS[span])}
                past["reading"] = latest and _for_people(latest)
                self._encoded[span] = msgspec.json.encode(
                    self._plots | past | {"channels": self.channels}
                )
            return self._encoded[span]

    def change(self, params: dict[str, Any], level_db: float | None = None) -> dict[str, Any]:
        """Set parameters, or scale the block's whole model. Waits for the block's reply."""
        with self._asking:
            try:
                if level_db is not None:
                    params = {**params, **self._scaled(level_db)}
                reply = self._ask(_within_limits({"op": "set", "params": params}))
            except TimeoutError:
                return {"ok": False, "error": "the block did not answer; check its parameters"}
            except InputError as error:
                return {"ok": False, "error": str(error)}
            except Exception as error:
                return {"ok": False, "error": f"internal error: {error!r}"}
            self._poll("get")
            return reply

    def _scaled(self, level_db: float) -> dict[str, Any]:
        if abs(level_db) > MAX_LEVEL_STEP_DB:
            raise InputError(f"level_db must be within ±{MAX_LEVEL_STEP_DB} dB")
        now = self._ask({"op": "get"})["params"]
        names = ("kind", *KINDS.find(now.get("kind")).parameter_names())
        return scaling_change({name: now.get(name) for name in names}, 10 ** (level_db / 20))


def _for_people(report: Report) -> dict[str, Any]:
    return {
        "is_gs": is_gs(report),
        "words": worded(report),
        "gs_notes": [text for code, text in report.facts.items() if code in GS_NOTES],
        "notes": [text for code, text in report.facts.items() if code not in GS_NOTES],
    }


def _within_limits(message: dict[str, Any]) -> dict[str, Any]:
    """The control socket's checks, which a handler in this process would otherwise miss."""
    try:
        return parse_request([memoryview(msgpack.packb(message))])
    except (OverflowError, ValueError) as error:
        raise InputError(str(error)) from None
