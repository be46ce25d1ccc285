"""A fade at an end of a recording, as an editor adds to a clip or a converter makes as it starts.

A fade takes the noise down to nothing, and the DC offset with it. Against an offset, it therefore
looks like one long burst.
"""

import numpy as np

from gsstream.measure.preprocess.cells import median

EDGE = 2**17  # samples kept from each end; a fade may fill half of them, over a second at 48 kHz
_FRAME = 16  # samples; a fade of a few milliseconds fills several frames
_FEWEST_FRAMES = 128  # for the quantiles below to mean anything
_SHORTEST_FADE = 4  # frames; a shorter one matters only against an offset
_LONGEST_SHARE = 0.1  # of the recording
# The outermost frame must lie this many times beyond all but this share of the frames further in.
_ODD_FACTOR, _ODD_SHARE = 3.0, 0.02
_FULL_LEVEL = 0.85  # The fade is taken to end where the level is within 1.4 dB of the usual one,
_MARGIN = 1.25  # and this much more is left out, for the rest of it.


def between_fades(head: np.ndarray, tail: np.ndarray, length: int, *, by_offset: bool) -> range:
    """The samples to keep of a recording of `length`, given its first and its last ones.

    A fade shows in the level of the noise, and `by_offset` also in a displaced offset.
    """
    first, last = (_fade_length(edge, length, by_offset) for edge in (head, tail[::-1]))
    return range(first, length - last)


def _fade_length(edge: np.ndarray, length: int, by_offset: bool) -> int:
    edge = edge[: int((1 - _LONGEST_SHARE) * length)]  # without any fade at the other end
    frames = edge[: len(edge) // _FRAME * _FRAME].reshape(-1, _FRAME)
    if len(frames) < _FEWEST_FRAMES:
        return 0
    longest = min(len(frames) // 2, int(_LONGEST_SHARE * length / _FRAME))
    # Second differences see the noise alone, and not the slope of a fading offset.
    levels = np.abs(np.diff(frames, 2)).mean(axis=1)
    means = frames.mean(axis=1)
    distances = np.abs(means - median(means[longest:]))
    odd = _displaced_frames(distances, levels, longest) if by_offset else 0
    return int(_MARGIN * max(odd, _quiet_frames(levels, longest)) * _FRAME)


def _quiet_frames(levels: np.ndarray, longest: int) -> int:
    """How long the noise takes to rise, if it starts from far below its quietest."""
    quietest, usual = np.quantile(levels[longest:], [_ODD_SHARE, 0.5])
    start = levels[:_SHORTEST_FADE].min()  # An impulse may fall in the very first frame.
    count = _leading(levels[:longest] < _FULL_LEVEL * usual)
    if count < _SHORTEST_FADE:
        return 0
    # A quiet spell is as quiet throughout as at its start, whereas a fade rises.
    return count if _ODD_FACTOR * start < min(quietest, np.median(levels[:count])) else 0


def _displaced_frames(distances: np.ndarray, levels: np.ndarray, longest: int) -> int:
    """How long the offset takes to settle, if it starts far off with no burst to explain that."""
    usual, furthest = np.quantile(distances[longest:], [0.9, 1 - _ODD_SHARE])
    is_burst = levels[0] > np.median(levels[longest:])
    if is_burst or not distances[0] > _ODD_FACTOR * furthest:
        return 0
    return _leading(distances[:longest] > usual)


def _leading(odd: np.ndarray) -> int:
    """The length of the start in which the odd frames most outnumber twice the others."""
    return int(np.argmax(np.r_[0, np.cumsum(np.where(odd, 1, -2))]))
