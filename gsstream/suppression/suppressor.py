"""Taking bursts out of a signal that arrives in pieces, or of a whole array."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.injection.mixing import as_floats, limit
from gsstream.jit import precompile
from gsstream.quantities import Duration, to_samples
from gsstream.state import StateCodec
from gsstream.streams import DEFAULT_BUFFER, channels_of
from gsstream.suppression.engine import LATE_BLOCKS, STAGES, Channel, estimate
from gsstream.suppression.history import LARGEST_SAMPLE, MEMORY, USUAL_BLOCK, History, accumulate
from gsstream.validation import check_sample_rate

log = logging.getLogger(__name__)

_STATE_VERSION = 1
_BLOCKS = USUAL_BLOCK, USUAL_BLOCK // 2, USUAL_BLOCK // 4  # A shorter one holds too few frames.
_WORKING_BYTES = 1 << 23
_WARNING_SHARE = 0.5
_SAMPLES_BEFORE_WARNING = 16_384  # One early burst is not yet most of a stream.


@dataclass
class _Stream:
    """All that is remembered. Rows are samples, and columns channels."""

    channels: list[Channel]
    waiting: np.ndarray  # input that does not fill a block yet
    inputs: History  # that are inside the engine
    ready: list[np.ndarray]  # input, output and variance that are not due yet
    # Sums of samples, samples acted on, input energy and output energy: in all, and fading.
    totals: np.ndarray
    recent: np.ndarray


_CODEC = StateCodec(_Stream, *STAGES)


class Suppressor:
    """Takes bursts out of a signal that arrives in pieces, ahead of any receiver.

    It learns the background, the signals and the bursts from the stream, and follows them. The
    output lags by `delay` samples, and does not depend on how the input is cut. Signals made of
    pulses shorter than about a third of the delay look like bursts, and are removed too.

    Parameters
    ----------
    rate : float, optional
        The sample rate in Hz. Only a `delay` that is a time needs it.
    delay : int or str, optional
        The longest delay to allow, in samples or as a time such as "20ms". The delay is 1,536
        samples, or else 768 or 384, which gain less.
    enabled : bool
        If false, the output is the delayed input, bit for bit. Learning goes on.

    Attributes
    ----------
    delay : int
        The samples by which the output lags. The first so many are zeros.
    enabled : bool
        May be changed between calls.
    variance : ndarray
        For each sample of the latest output, the power of the noise that remains: the background,
        and what was lost of the signal. A decoder divides its soft bits by it.

    Raises
    ------
    InputError
        If the delay is under 384 samples, or is a time and there is no rate.

    Examples
    --------
    >>> x = np.random.default_rng(1).standard_normal(10_000)
    >>> x[5000] = 1000
    >>> suppressor = Suppressor()
    >>> y = np.concatenate([suppressor.process(x), suppressor.flush()])[suppressor.delay :]
    >>> len(y), bool(abs(y).max() < 10)
    (10000, True)
    """

    def __init__(
        self, *, rate: float | None = None, delay: Duration | None = None, enabled: bool = True
    ) -> None:
        check_sample_rate(rate)
        self._block = _block_for(delay, rate)
        self.enabled = enabled
        self.variance: np.ndarray = np.empty(0, np.float32)
        self._stream: _Stream | None = None
        self._nothing = np.empty(0)  # of the type and shape that the caller gives
        self._warned = False

    @property
    def delay(self) -> int:
        """The samples by which the output lags."""
        return (LATE_BLOCKS + 1) * self._block

    def process(self, signal: ArrayLike) -> np.ndarray:
        """Take the next samples, and give as many, `delay` samples late.

        Parameters
        ----------
        signal : array of shape (samples,) or (samples, channels)
            Floats, complex numbers, or integers in their own units. It is left as it is. NaN and
            infinite samples pass through.

        Returns
        -------
        ndarray
            Of the same shape and type. Integers are rounded and saturate.

        Raises
        ------
        InputError
            If its channels or its type are not those of the samples before.
        """
        given = np.asarray(signal)
        samples = as_floats(given).reshape(len(given), channels_of(given))
        if not len(samples):
            self.variance = np.empty(given.shape, np.float32)
            return given
        stream = self._stream_for(given, samples)
        pieces = [stream.ready]
        step = max(DEFAULT_BUFFER // samples.shape[1], 16 * self._block)  # to stay in the cache
        for start in range(0, len(samples), step):
            joined = samples[start : start + step]
            if len(stream.waiting):
                joined = np.concatenate((stream.waiting, joined))
            whole = len(joined) - len(joined) % self._block
            stream.waiting = joined[whole:].copy()
            if whole:
                pieces.append(self._advance(stream, joined[:whole]))
        parts = [np.concatenate(part) for part in zip(*pieces, strict=True)]
        stream.ready = [part[len(samples) :].copy() for part in parts]
        delayed, cleaned, self.variance = (
            part[: len(samples)].reshape(given.shape) for part in parts
        )
        output = cleaned if self.enabled else delayed
        if given.dtype.kind in "iu":
            limit(output, given.dtype, None)
        return output.astype(given.dtype, copy=False)

    def flush(self) -> np.ndarray:
        """The last `delay` samples, which zeros push out. More input may follow, as after a gap."""
        nothing = self._nothing
        return self.process(np.zeros((self.delay, *nothing.shape[1:]), nothing.dtype))

    def _stream_for(self, given: np.ndarray, samples: np.ndarray) -> _Stream:
        block, channels = self._block, samples.shape[1]
        if self._stream is None:
            precompile("from gsstream.suppression import engine; engine.compile_last_stages()")
            # Once glibc has freed a large array, it keeps the stages' arrays from call to call.
            # Mapping them afresh each time would take as long as the work on them.
            np.empty(_WORKING_BYTES, np.uint8)
            ready = np.zeros((block, channels), samples.dtype)
            self._stream = _Stream(
                [Channel.start(block) for _ in range(channels)],
                ready[:0],
                History.of(LATE_BLOCKS * block, channels, dtype=samples.dtype),
                [ready, ready, np.zeros(ready.shape, np.float32)],
                *np.zeros((2, 4)),
            )
        known = self._stream.waiting
        if (known.dtype, known.shape[1]) != (samples.dtype, channels):
            raise InputError(
                f"the stream changed from {known.shape[1]} × {known.dtype} to {channels} × "
                f"{samples.dtype}; a suppressor keeps its channels and its type"
            )
        self._nothing = given[:0].copy()
        return self._stream

    def _advance(self, stream: _Stream, samples: np.ndarray) -> list[np.ndarray]:
        is_real, channels = samples.dtype.kind == "f", samples.shape[1]
        blocks = _bounded(samples.T).reshape(channels, -1, self._block)
        delayed, found = stream.inputs.delay(samples), estimate(stream.channels, blocks, is_real)
        bursts, variance, acted = (
            np.stack(part, axis=1) if channels > 1 else part[0][:, None]
            for part in zip(*found, strict=True)
        )
        cleaned = delayed - (bursts.real if is_real else bursts)
        self._count(stream, delayed, cleaned, acted)
        return [delayed, cleaned, variance]

    def _count(
        self, stream: _Stream, delayed: np.ndarray, cleaned: np.ndarray, acted: np.ndarray
    ) -> None:
        count = len(delayed) // self._block
        sums = np.empty((count, 4))
        sums[:, 2], sums[:, 3] = (_energies(x.reshape(count, -1)) for x in (delayed, cleaned))
        sums[:, 0] = (sums[:, 2] > 0) * (acted.size // count)  # The zeros of a flush do not count.
        sums[:, 1] = np.einsum("bt->b", acted.reshape(count, -1), dtype=np.int16)
        if not self.enabled:
            sums[:, 1], sums[:, 3] = 0, sums[:, 2]
        accumulate(sums.copy(), stream.totals, 1.0)
        accumulate(sums, stream.recent, 1 - self._block / MEMORY)
        is_long = stream.totals[0] >= _SAMPLES_BEFORE_WARNING
        if is_long and _shares(stream.recent)[1] > _WARNING_SHARE and not self._warned:
            self._warned = True
            log.warning(
                "the suppressor is removing most of the stream's power. That is right for strong "
                "bursts, but a signal of pulses under about %d samples is removed as well",
                2 * self._block,
            )

    def status(self) -> dict[str, float]:
        """What it has done, as shares from 0 to 1.

        Returns
        -------
        dict
            `acted_share` of the samples were changed, and `removed_share` of the power was removed,
            since the start. `recent_acted_share` and `recent_removed_share` are those of about the
            last 65,000 samples.
        """
        stream = self._stream
        totals, recent = (stream.totals, stream.recent) if stream else np.zeros((2, 4))
        names = "acted_share", "removed_share", "recent_acted_share", "recent_removed_share"
        return dict(zip(names, (*_shares(totals), *_shares(recent)), strict=True))

    def get_state(self) -> dict[str, Any]:
        """Plain values and arrays from which `set_state` continues bit for bit."""
        return {
            "version": _STATE_VERSION,
            "block": self._block,
            "enabled": self.enabled,
            "nothing": self._nothing,
            "stream": _CODEC.encode(self._stream),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take over the delay, the switch and the stream of the suppressor that gave `state`."""
        if state.get("version") != _STATE_VERSION:
            raise InputError(f"this is not a suppressor's state of version {_STATE_VERSION}")
        self._stream = _CODEC.decode(state["stream"])
        self._block, self.enabled, self._nothing = (
            state["block"],
            state["enabled"],
            state["nothing"],
        )


@overload
def suppress(
    signal: ArrayLike, *, variance: Literal[False] = False, **settings: Any
) -> np.ndarray: ...


@overload
def suppress(
    signal: ArrayLike, *, variance: Literal[True], **settings: Any
) -> tuple[np.ndarray, np.ndarray]: ...


def suppress(
    signal: ArrayLike, *, variance: bool = False, **settings: Any
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Take the bursts out of a whole array. The result is aligned with it.

    Parameters
    ----------
    signal : array of shape (samples,) or (samples, channels)
        Floats, complex numbers, or integers in their own units. It is left as it is.
    variance : bool
        Also give the power of the noise that remains in each sample.
    **settings
        The keywords of `Suppressor`, such as `rate` and `delay`.

    Returns
    -------
    ndarray, or two of them
        The signal without its bursts, of the same shape and type; and its variance, if asked for.

    Raises
    ------
    InputError
        If the signal has another shape or type, or a setting is out of range.

    See Also
    --------
    Suppressor : For a signal that arrives in pieces, and for the share that was removed.

    Examples
    --------
    >>> x = np.random.default_rng(1).standard_normal(10_000)
    >>> x[5000] = 1000
    >>> bool(abs(suppress(x)).max() < 10)
    True
    """
    suppressor, given = Suppressor(**settings), np.asarray(signal)
    as_floats(given[:0] if given.ndim else given)
    zeros = np.zeros((suppressor.delay, *given.shape[1:]), given.dtype)
    cleaned = suppressor.process(np.concatenate((given, zeros)))[len(zeros) :]
    return (cleaned, suppressor.variance[len(zeros) :]) if variance else cleaned


def _block_for(delay: Duration | None, rate: float | None) -> int:
    allowed = np.inf if delay is None else to_samples("delay", delay, rate)
    for block in _BLOCKS:
        if (LATE_BLOCKS + 1) * block <= allowed:
            return block
    raise InputError(f"delay must be at least {(LATE_BLOCKS + 1) * block} samples, not {allowed}")


def _bounded(samples: np.ndarray) -> np.ndarray:
    """A copy in complex64 that overflows nothing. NaN and infinity become 0."""
    with np.errstate(over="ignore"):
        bounded = samples.astype(np.complex64, order="C")
    rails = bounded.view(np.float32)
    if not -LARGEST_SAMPLE <= rails.min() <= rails.max() <= LARGEST_SAMPLE:
        bounded[~np.isfinite(samples)] = 0
        rails.clip(-LARGEST_SAMPLE, LARGEST_SAMPLE, out=rails)
    return bounded


def _energies(rows: np.ndarray) -> np.ndarray:
    """A row with NaN or infinity counts for nothing."""
    rails = rows.view(rows.real.dtype)
    energies = np.einsum("ij,ij->i", rails, rails)
    return np.where(np.isfinite(energies), energies, 0)


def _shares(sums: np.ndarray) -> tuple[float, float]:
    samples, acted, before, after = sums.tolist()
    if samples < 1:
        return 0.0, 0.0
    return round(min(acted / samples, 1), 6), round(max(1 - after / before, 0), 6)
