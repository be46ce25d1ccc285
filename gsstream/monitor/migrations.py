"""Builds a monitor from the states of releases 0.1.0 and 0.2.0.

There, each analyser had its own offset and its own samples that waited for a block to fill.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gsstream.estimation.gs.ecf.accumulator import EcfAccumulator
from gsstream.estimation.gs.ecf.probes import Bank
from gsstream.estimation.gs.likelihood.recursive_scoring import RecursiveScoring
from gsstream.estimation.gs.long_run_variance import LongRunVariance
from gsstream.estimation.gs.pooling import Summary
from gsstream.measure.bursts import BurstCounter
from gsstream.measure.cleaning import SILENT_RUN, Cleaner, Tally
from gsstream.measure.clipping import ClipCounter
from gsstream.measure.histogram import PowerHistogram
from gsstream.measure.offset import BLOCK, Offset
from gsstream.measure.power_series import PowerSeries
from gsstream.measure.receivers import ROW, Levels
from gsstream.measure.spans import Span, SpanCutter
from gsstream.measure.spectrum import Spectra
from gsstream.measure.statistics import AmplitudeHistogram
from gsstream.monitor.alarm import features
from gsstream.monitor.alarm.cusum import RING, Cusum
from gsstream.monitor.alarm.detector import ChangeDetector
from gsstream.monitor.alarm.wander import FeatureHistory
from gsstream.monitor.alerts import Conditions
from gsstream.monitor.core import Monitor
from gsstream.monitor.frames import Channel, FrontEnd
from gsstream.monitor.gs.analyser import GsAnalyser
from gsstream.monitor.gs.follower import Step
from gsstream.monitor.gs.tracking import Segment, Tracker
from gsstream.monitor.meter import Meter
from gsstream.monitor.twin import Twin, TwinAnalyser, TwinInput

State = dict[str, Any]

_RENAMED_SINCE_0_1 = {
    "epoch": "segment",
    "pilot": "initial",
    "pilot_count": "initial_count",
    "pilot_ends": "initial_fit_ends",
    "last_look": "last_review",
    "budget": "limiter",
    "credit": "tokens",
    "slowness": "backoff",
}
_AMPLITUDE_BIN_SHIFT = 8 * 16  # The bins began at 2⁻²⁰⁰, and now at 2⁻²⁰⁸.


def block(state: State) -> State:
    """The estimator block's state. Release 0.1.0 had no meters, which then start here."""
    index, _, taken = state["positions"]
    monitor = online_estimator(state["estimator"])["monitor"]
    half_life, front, fitted = monitor.front.half_life, monitor.front, state.get("fitted", {})
    meters = [noise_meter(stored)["monitor"] for stored in state.get("meters", ())]
    others = list(meters)
    if state.get("twin"):
        stored, start = state["twin"]
        start += index - taken
        others.append(online_twin(stored, state["rate"], half_life, start)["monitor"])
        monitor.twin = others[-1].twin
    for part in (monitor, *others):
        part.take_waiting()
    front.index, monitor.rate, monitor.alarm.alarms = index, state["rate"], state["alarms"]
    front.channels += [part.front.first for part in meters[1:]]
    if meters:
        front.first.offset.means = meters[0].front.first.offset.means
    for channel, run in zip(front.channels, state.get("not_finite", ()), strict=False):
        channel.tally.skipped_run = run
    monitor.meters = [part.meters[0] for part in meters]
    twin = Twin(fitted["twin"], fitted["twin_index"]) if fitted.get("twin") else None
    if monitor.twin:
        monitor.twin.twin = None
    return {
        "monitor": monitor,
        "conditions": Conditions(**state.get("conditions", {})),
        "twin": twin,
        "taken": taken,
        "half_life": state.get("half_life", half_life),
        "origin": state["origin"],
    }


def noise_meter(state: State) -> State:
    rate, band = state["settings"]
    meter, parts, waiting = Meter(rate, band), state["parts"], state["block"]
    monitor = Monitor(FrontEnd(state["half_life"]), rate, meters=[meter])
    if waiting is not None:
        channel = Channel(offset=_offset(**parts["offset"]))
        offset = channel.offset.value(np.iscomplexobj(waiting))
        meter.open(np.iscomplexobj(waiting))
        meter.powers, meter.envelope = (PowerHistogram(**parts[n]) for n in ("powers", "envelope"))
        meter.bursts, meter.series = BurstCounter(**parts["bursts"]), PowerSeries(**parts["series"])
        meter.spectra, meter.taken = Spectra(**parts["spectra"]), meter.powers.samples
        if meter.filter:
            meter.filter.waiting = state["filter"] - offset
        if not band:
            meter.spectra.waiting -= offset
        _resume(monitor, channel, waiting, 0)
    return {"monitor": monitor}


def online_estimator(state: State) -> State:
    gs, survey = GsAnalyser.start(state["method"], state["order"]), state["survey"]
    alarm, (_, index, *_) = _alarm(survey["changes"]), survey["changes"]["counters"]
    gs.follower.tracker, offset = _tracker(_renamed(state["tracker"]), alarm.count)
    gs.follower.waiting = [Step(Span(*row[:2]), *row[2:]) for row in state.get("backlog", ())]
    gs.amplitudes, gs.changes = _amplitudes(survey["amplitudes"]), alarm.count
    gs.last_span = Span(*state["last_span"]) if state["last_span"] else None
    monitor = Monitor(FrontEnd(state["half_life"], index), alarm=alarm, gs=gs)
    if stored := state["cutter"]:
        gs.cutter = cutter = SpanCutter.empty(len(stored["last"]))
        cutter.filled, cutter.depth = len(stored["depths"]), stored["depth"]
        values, depths = cutter.pending()
        values[:], depths[:] = stored["values"], stored["depths"]
        run = stored["tally"].pop("run")
        tally = Tally(**stored["tally"], is_zero=not stored["last"].any())
        tally.silent_run = run if run >= SILENT_RUN else 0
        channel = Channel(Cleaner(tally), clips=ClipCounter(**survey["clips"]))
        if offset is not None:
            channel.offset = _offset(np.resize(offset, 2), np.full(2, BLOCK))
        _resume(monitor, channel, state["block"], index)
    return {"monitor": monitor}


def online_twin(state: State, rate: float, half_life: float | None, start: int = 0) -> State:
    """`start` is the index in the stream of the twin's first sample."""
    at, job = state["at"], state["job"]
    if job:
        given = job["snapshot"]
        given |= {"levels": _levels(given["levels"]), "index": given["index"] + start}
        job["snapshot"] = TwinInput(**given)
    twin = TwinAnalyser(
        rate,
        state["model"] and Twin(state["model"], state["index"]),
        recent_samples=at["recent"],
        past_samples=at["past"],
        fitted=state["fitted"] and _levels(state["fitted"]),
        fitted_samples=at["fitted"],
        index=int(at["taken"]) + start,
        taken=int(at["taken"]),
        last_look=int(at["look"]),
        is_blend=state["flags"][0],
        is_stale=state["flags"][1],
        in_hand=job,
    )
    monitor = Monitor(FrontEnd(half_life), rate, twin=twin)
    if state["is_complex"] is not None:
        *counters, latest = twin.open(state["is_complex"])
        latest.update(state["latest"])
        for counter, stored in zip(counters, state["counters"], strict=True):
            flat = np.zeros(sum(counts.size for counts in counter.counts))
            flat[stored["used"]], counter.pending = stored["counts"], stored["pending"]
            for counts in counter.counts:
                counts.ravel()[:], flat = flat[: counts.size], flat[counts.size :]
        _resume(monitor, Channel(offset=_offset(*state["offset"])), state["pending"], twin.index)
    return {"monitor": monitor}


def _resume(monitor: Monitor, channel: Channel, waiting: np.ndarray, index: int) -> None:
    monitor.front = replace(
        monitor.front,
        index=index + len(waiting),
        channels=[channel],
        waiting=[waiting[None]],
        is_complex=np.iscomplexobj(waiting),
    )


def _offset(means: np.ndarray, counts: np.ndarray) -> Offset:
    return Offset(means, np.minimum(counts, 2.0 * BLOCK), means.copy())


def _renamed(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    return {_RENAMED_SINCE_0_1.get(name, name): _renamed(item) for name, item in state.items()}


def _tracker(state: State, alarms: int) -> tuple[Tracker, np.ndarray | None]:
    """The tracker, and the offset that it had found."""
    limiter, misfit, segment = state.pop("limiter"), state.pop("misfit", None), state["segment"]
    offset = (misfit or segment or {}).get("offset")
    if segment:
        sums = segment["accumulator"]
        sums["spread"] = LongRunVariance(**sums["spread"])
        if "bank" in sums:
            segment["accumulator"] = EcfAccumulator(**sums | {"bank": Bank(**sums["bank"])})
        else:
            segment["accumulator"] = RecursiveScoring(**sums)
        state["segment"] = Segment(**segment)
    state["past"] = state["past"] and Summary(**state["past"])
    tracker = Tracker(**state, misfit=misfit and misfit["theta"], alarms=alarms)
    tracker.refits.tokens, tracker.refits.backoff = limiter["tokens"], limiter["backoff"]
    return tracker, offset


def _amplitudes(state: State) -> AmplitudeHistogram:
    def moved(bins: Any) -> Any:
        return np.where(bins > 0, bins + _AMPLITUDE_BIN_SHIFT, 0)

    histogram, bins = AmplitudeHistogram(is_complex=state["is_complex"]), moved(state["bins"])
    histogram.counts[..., bins] = state["counts"]
    histogram.total, histogram.weight, histogram.batch, histogram.run_left = state["scalars"]
    if "long" in state:
        histogram.long_counts[:, bins], histogram.long_memory, histogram.stretch = state["long"]
    histogram.memory = state["memory"]
    for memory in histogram.memory, histogram.long_memory:
        memory[1:3] = memory[1] * (memory[1] < SILENT_RUN), moved(memory[2])
    return histogram


def _alarm(state: State) -> ChangeDetector:
    count, _, filled, age = state["counters"]
    blocks = np.array(state["blocks"]).reshape(RING, features.BLOCK)
    alarm = ChangeDetector(state["alarms"], count, blocks, filled, background=state["background"])
    if "tests" in state:
        alarm.quick, alarm.slow = (Cusum(**test) for test in state["tests"])
        alarm.history = FeatureHistory(**state["past"])
        return alarm
    # Release 0.1.0 watched fewer features, so all are learnt again from the blocks it held.
    waiting = blocks[age % RING].copy()
    held = blocks[np.arange(max(age + 1 - RING, 0), age) % RING]
    alarm.learn_afresh(held, features.describe(held) if age else np.empty((0, features.FEATURES)))
    alarm.next_block[:] = waiting
    if alarm.background is not None:
        alarm.background = np.pad(alarm.background, (0, features.FEATURES - len(alarm.background)))
    return alarm


def _levels(state: State) -> Levels:
    rows = np.empty(len(state["lost"]), ROW)
    for name, column in state["rows"].items():
        rows[name] = column
    return Levels(rows, state["level_db"], state["lost"], state["is_complex"])
