"""The background of a model as the monitor would measure it, found by playing the model.

It cannot be summed from the parts. Locked tones add up to pulses, weak bursts pass for background,
and a narrow band smears both, so the samples of the whole model go through the monitor's measure.
"""

import functools
import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gsstream.measure.band import NARROWEST_BAND, BandFilter
from gsstream.measure.histogram import PowerHistogram, powers_of
from gsstream.measure.offset import BLOCK, Offset
from gsstream.noise.base import Band, NoiseModel
from gsstream.noise.engine import Sampling
from gsstream.noise.model_engine import ModelEngine, checked_cost

log = logging.getLogger(__name__)

# A run's length in samples at the model's own rate. It spans eight of a twin's slowest gains.
_SHORTEST_RUN, _LONGEST_RUN = 1 << 18, 1 << 21
_RUN_TIMES_WIDTH = 2048  # independent samples of a narrow band, which give its power to 0.1 dB
# Runs are added until their mean has this standard error, or they hold this many samples.
_STANDARD_ERROR_DB, _FEWEST_RUNS, _MOST_SAMPLES = 0.07, 4, 1 << 23
# A wide stream is played at this multiple of the rate that holds all the noise. It is no simple
# ratio, so that samples fall everywhere between those of the model.
_OVERSAMPLING = 1.3
_MOST_WORK_IN_A_RUN = 3e8  # as a `Cost`: about a second, and ten times that of any twin
_LARGEST = 1e15  # deviations of the background; the band's filter has single precision


@functools.lru_cache(maxsize=256)
def measure_background(
    model: NoiseModel, stream: Sampling, band: Band | None, nominal: float
) -> float:
    """The power per rail within `band`, in Hz, as the mean over the channels.

    `nominal` is the sum over the parts. It stands where the monitor has no figure: in a band too
    narrow for its filter, and for noise whose samples are mostly equal.
    """
    source_rate = max(_source_rates(model))
    sampling = _cheapest_equivalent(model, stream, source_rate)
    rate = sampling.rate or 1.0
    cost = max(source_rate / rate, 1) if math.isfinite(source_rate) else 1
    run, cycles = _SHORTEST_RUN / cost, None
    if checked_cost(model, sampling).with_lead(run).at_start > _MOST_WORK_IN_A_RUN:
        log.warning("this model is too slow to measure, so its background is the sum of its parts'")
        return nominal
    if band:
        cycles = low, high = (np.clip(band, *sampling.band) / rate).tolist()
        if high - low < NARROWEST_BAND * cost:
            return nominal
        run = max(run, min(_RUN_TIMES_WIDTH / (high - low), _LONGEST_RUN / cost))
    meters = [_ChannelMeter(sampling.rails == 2, cycles) for _ in range(sampling.channels)]
    levels_db = []
    for x, is_covered in _runs(model, sampling, run, cost):
        rails = x.view(float)
        np.clip(rails / math.sqrt(nominal), -_LARGEST, _LARGEST, out=rails)
        columns = zip(meters, x.reshape(len(x), -1).T, strict=True)
        if level := np.mean([meter.add_run(column) for meter, column in columns]):
            levels_db.append(10 * math.log10(level))
        if not (is_covered and levels_db):
            continue
        is_precise = np.std(levels_db) < _STANDARD_ERROR_DB * math.sqrt(len(levels_db) - 1)
        # A recording alone has nothing more to show after one loop.
        if not model.children or (len(levels_db) >= _FEWEST_RUNS and is_precise):
            break
    measured = np.mean([meter.background() for meter in meters]) / sampling.rails
    return nominal * (float(measured) or 1)


class _ChannelMeter:
    """The monitor's background of one channel, over all runs and for each."""

    def __init__(self, is_complex: bool, cycles: list[float] | None) -> None:
        self._is_complex, self._offset, self._total = is_complex, Offset(), PowerHistogram()
        self._filter = BandFilter(cycles[0], cycles[1], is_complex, 2) if cycles else None

    def add_run(self, x: np.ndarray) -> float:
        """Returns the background of this run alone."""
        alone = PowerHistogram()
        for block in np.array_split(np.ascontiguousarray(x), len(x) // BLOCK + 1):
            block = self._offset.remove(block)
            powers = powers_of(self._filter.feed(block).astype(complex) if self._filter else block)
            self._total.update(powers)
            alone.update(powers)
        return self.background(alone)

    def background(self, histogram: PowerHistogram | None = None) -> float:
        return (histogram or self._total).background(self._is_complex or bool(self._filter))


def _source_rates(model: NoiseModel) -> Iterator[float]:
    """The rates at which its parts are made; infinite for one that fills any stream."""
    if model.kind == "extended":
        yield math.inf
    elif rate := model.source_sampling(Sampling(0, np.dtype(float))).rate:
        yield rate
    elif not model.children:
        yield math.inf
    else:
        for child in model.children:
            yield from _source_rates(child)


def _cheapest_equivalent(model: NoiseModel, stream: Sampling, source_rate: float) -> Sampling:
    """A stream with the same noise, without its empty band and the channels that are all alike."""
    occupied = _OVERSAMPLING * (source_rate + 2 * abs(stream.center or 0))
    channels = stream.channels if model.channels or model.loop_length(stream) else 1
    return replace(
        stream, rate=stream.rate and min(stream.rate, occupied), channels=channels, warns=False
    )


def _runs(
    model: NoiseModel, sampling: Sampling, length: float, cost: float
) -> Iterator[tuple[np.ndarray, bool]]:
    """Runs of about `length` samples, each with whether a recording is now evenly covered."""
    per_loop, stride = 1, length
    if loop := model.loop_length(sampling):
        if loop * cost <= _LONGEST_RUN:
            length = stride = loop * math.ceil(length / loop)
        else:  # The runs are spread over it.
            per_loop = min(math.ceil(loop / length), round(_MOST_SAMPLES / cost / length))
            stride = loop / per_loop
            length = min(length, stride)
    count = max(round(_MOST_SAMPLES / cost / length), per_loop)
    engine = ModelEngine(model, sampling)
    for number in range(count - count % per_loop):
        if number and stride > length:  # An engine cannot skip, but a new one starts anywhere.
            engine = ModelEngine(model, sampling)
        x = sampling.empty(math.ceil(length))
        engine.fill(x, number * math.ceil(stride))
        yield x, (number + 1) % per_loop == 0
