"""From a recording to a twin."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.estimation.twin.channels import fit_array
from gsstream.estimation.twin.heavy import plain_gs_twin
from gsstream.estimation.twin.parts import assemble
from gsstream.estimation.twin.result import Score, TwinFit, score_channels
from gsstream.estimation.twin.search import THOROUGH, search
from gsstream.estimation.twin.statistics import FEWEST_SAMPLES, LatestSamples, TwinStatistics
from gsstream.measure.preprocess.recording import PreprocessedRecording
from gsstream.measure.receivers import LevelCounter
from gsstream.measure.recording import ChunkSource
from gsstream.measure.signals.rules import SignalRules
from gsstream.noise.base import NoiseModel
from gsstream.noise.generator import MAX_SEED
from gsstream.notices import Notice
from gsstream.quantities import Duration, as_count
from gsstream.streams import MAX_CHANNELS, channels_of
from gsstream.validation import finite_number, positive_number

# The latest samples of all channels together, for tones and the mains cycle. They hold the eight
# periods that a cycle needs up to 13 million samples a second.
_EXCERPT, _LEAST_EXCERPT = 1 << 21, 1 << 19
_LEVEL_RANGE = (1e-10, 1e12)  # Powers are float32, and need room for stop bands and impulses.
# A twin that is not poor still gets a warning from this error on, at this many times its chance.
_DOUBTFUL_DB, _DOUBTFUL_FACTOR = 0.8, 3.0


def fit_twin(
    x: ArrayLike | ChunkSource,
    rate: float | None = None,
    *,
    seed: int = 0,
    ceiling_db: float | None = None,
    start: int = 0,
    progress: Callable[[str, float], None] | None = None,
    exclude: Any = None,
    longest_burst: Duration | None = None,
    keep_signals: bool = False,
) -> TwinFit:
    """Fit a twin: a small model whose noise a receiver cannot tell from the recording.

    It finds the spectra of background and bursts, their slow gain, steady tones, periods and
    pulse trains, and leaves out what the recording does not support. No sample is stored.

    Parameters
    ----------
    x : array_like or callable
        Real or complex samples, of shape (samples,) or (samples, channels). For a recording larger
        than memory, a function that returns a fresh iterable of such arrays at each call, in which
        None marks a gap. NaN, digital silence, signals and fades at the ends are left out.
    rate : float
        The sample rate in Hz.
    seed : int
        Of the simulations. The same seed gives the same twin.
    ceiling_db : float, optional
        Limit impulses to about this many dB above the largest in the recording. Without it, a long
        run goes on along the fitted tail, beyond anything that was recorded.
    start : int
        The index of the first sample in its file, for the `--start` that a warning may suggest.
    progress : callable, optional
        Is called with a few words on the work in hand, and the share of it that is done.
    exclude, longest_burst, keep_signals
        What counts as a signal, as in `measure_noise`.

    Returns
    -------
    TwinFit
        The `model`, and its `receiver_error` beside the `chance_error`.

    Raises
    ------
    InputError
        If the rate is missing, or a channel has fewer than 8,192 usable samples.

    Examples
    --------
    >>> from scipy.signal import lfilter
    >>> x = lfilter([1], [1, -0.9], np.random.default_rng(1).normal(size=50_000))
    >>> twin = fit_twin(x, rate=8000)
    >>> list(twin.model.parts), twin.receiver_error.mean < 0.5
    (['background'], True)
    """
    if rate is None:
        raise InputError("a twin states times and frequencies, so it needs the rate; give --rate")
    rate, seed = positive_number("rate", rate), as_count("seed", seed)
    if seed > MAX_SEED:
        raise InputError(f"seed must be at most {MAX_SEED}, not {seed}")
    if ceiling_db is not None and not 0 <= finite_number("ceiling_db", ceiling_db) <= 120:
        raise InputError(f"ceiling_db must be from 0 to 120, not {ceiling_db:g}")
    rules = SignalRules.checked(exclude, longest_burst, keep_signals)
    report = progress or (lambda work, share: None)
    source = x if callable(x) else partial(list, [_as_samples(x)])
    count = next((channels_of(piece) for piece in source() if piece is not None), 1)
    channels = []
    for number in range(count):
        report("reading", number / count)
        label = f"channel {number}: " if count > 1 else ""
        try:
            channels.append(
                _Channel(partial(one_channel, source, number), rate, start, count, label, rules)
            )
        except InputError as error:
            raise InputError(f"{label}{error}") from None
    first, peaks = channels[0].statistics(), [channel.peak for channel in channels]
    ceiling = None if ceiling_db is None else max(peaks) * 10 ** (ceiling_db / 20)
    fit_seed, score_seed = np.random.SeedSequence(seed).generate_state(2).tolist()
    statistics, correlation_error = [first], None
    model: NoiseModel
    if count == 1 and not ceiling and (plain := plain_gs_twin(first, channels[0].excerpt, rate)):
        model = plain
    elif count == 1:
        parts = search(first, fit_seed, THOROUGH, partial(report, "fitting"))
        model = assemble(parts, first, rate, ceiling)
    else:
        excerpt = np.column_stack([channel.excerpt for channel in channels])
        statistics += [channel.statistics(like=first) for channel in channels[1:]]
        model, correlation_error = fit_array(statistics, excerpt, rate, fit_seed, ceiling, report)
    report("scoring", 0)
    scores = score_channels(model, statistics, peaks, rate, score_seed)
    notices = [
        Notice(notice.code, channel.label + notice.text)
        for channel, score in zip(channels, scores, strict=True)
        for notice in (*channel.clean.notices, *_poor_fit(score))
    ]
    return TwinFit(
        model=model,
        rate=rate,
        samples=channels[0].clean.length,
        scores=scores,
        cycle_hz=first.cycle.frequency if first.cycle else None,
        cycle_depth_db=first.cycle.depth_db if first.cycle else None,
        correlation_error=correlation_error,
        notices=tuple(notices),
        occupancy=channels[0].clean.signals.occupancy.share or 0.0,
        busy_bands=tuple(channels[0].clean.signals.occupancy.bands(rate)),
        rules=rules,
        periods=tuple((cycle.frequency, cycle.depth_db) for cycle in first.periods),
    )


class _Channel:
    """What is kept of one channel after two passes over it."""

    def __init__(
        self,
        source: ChunkSource,
        rate: float,
        start: int,
        among: int,
        label: str,
        rules: SignalRules,
    ) -> None:
        self.clean = clean = PreprocessedRecording(source, rate=rate, start=start, rules=rules)
        clean.check_is_free()
        self.label, self._rate, self.peak, self._is_alone = label, rate, 0.0, among == 1
        if clean.length < FEWEST_SAMPLES:
            under_signals = " nor under a signal" if clean.signals.left_out else ""
            raise InputError(
                f"a twin needs at least {FEWEST_SAMPLES:,} samples that are neither silence nor "
                f"NaN{under_signals}, and there are {clean.length:,}"
            )
        counter = LevelCounter(clean.is_complex)
        latest = LatestSamples.empty(clean.is_complex, max(_EXCERPT // among, _LEAST_EXCERPT))
        for piece in clean.aligned():
            x = np.full(1, np.nan) if piece is None else piece - clean.offset
            self.peak = max(self.peak, float(np.fmax.reduce(np.abs(x), initial=0)))
            if self.peak > _LEVEL_RANGE[1]:
                break
            latest.update(x)
            counter.update(x)
        if not _LEVEL_RANGE[0] <= self.peak <= _LEVEL_RANGE[1]:
            raise InputError(
                f"the largest sample must be from {_LEVEL_RANGE[0]:g} to {_LEVEL_RANGE[1]:g}, not "
                f"{self.peak:.3g}; check the format, or scale the samples"
            )
        counter.gap()
        self._levels, self.excerpt = counter.levels(), latest.array()

    def statistics(self, like: TwinStatistics | None = None) -> TwinStatistics:
        return TwinStatistics.gather(
            self._levels,
            self.clean.length,
            self.excerpt,
            self._rate,
            self.clean.clip_level,
            like,
            with_trains=self._is_alone,
        )


def _as_samples(x: ArrayLike) -> np.ndarray:
    try:
        samples = np.asarray(x)
    except ValueError:
        raise InputError("samples must be an array of numbers") from None
    if samples.ndim not in (1, 2) or not 1 <= channels_of(samples) <= MAX_CHANNELS:
        raise InputError(
            f"samples must have the shape (samples,), or (samples, channels) with at most "
            f"{MAX_CHANNELS} channels, not {samples.shape}"
        )
    return samples


def one_channel(source: ChunkSource, number: int) -> Iterator[np.ndarray | None]:
    for piece in source():
        samples = None if piece is None else _as_samples(piece)
        yield samples if samples is None or samples.ndim == 1 else samples[:, number]


def _poor_fit(score: Score) -> Iterator[Notice]:
    error, chance = score.receiver_error.mean, score.chance_error.mean
    if score.is_poor or error > max(_DOUBTFUL_DB, _DOUBTFUL_FACTOR * chance):
        yield Notice(
            "poor_fit",
            f"the twin misleads a receiver by {error:.1f} dB on average, where chance explains "
            f"{chance:.1f}; the recording may hold signals, change as it goes on, or have "
            "too few bits",
        )
