"""Which of a file's channels become the stream."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.streams import ALL_CHANNELS, MAX_CHANNELS, ReadOptions

logger = logging.getLogger(__name__)

MAX_STORED_CHANNELS = 4096  # More means a damaged header, or samples that run along the rows.
_LISTED = 8  # channels named in a message, which must stay one readable line


@dataclass(frozen=True)
class Selection:
    """The stored channels that make the stream. With `iq`, each two of them are I and Q."""

    stored: tuple[int, ...]
    iq: bool = False

    @property
    def channels(self) -> int:
        """How many channels the stream has."""
        return len(self.stored) // (2 if self.iq else 1)

    def format(self, datatype: Datatype) -> str:
        """The SigMF name of the stream's samples, when each stored channel is of `datatype`."""
        return (datatype.as_complex() if self.iq else datatype).name

    def take(self, frames: np.ndarray) -> np.ndarray:
        """The stream's samples, from floats with a column for every stored channel.

        The chosen ones must be neighbours.
        """
        return self._shaped(frames[:, self.stored[0] : self.stored[-1] + 1])

    def join(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """The stream's samples, from the floats of each chosen channel."""
        return self._shaped(np.stack(columns, axis=1) if len(columns) > 1 else columns[0][:, None])

    def _shaped(self, frames: np.ndarray) -> np.ndarray:
        frames = np.ascontiguousarray(frames)
        if self.iq:
            frames = frames.view(np.result_type(frames, np.complex64))
        return frames[:, 0] if self.channels == 1 else frames


def choose_channels(
    path: Path,
    channels: int | Sequence[str],
    options: ReadOptions,
    *,
    is_complex: bool = False,
    times: Collection[int] = (),
) -> Selection:
    """The channels that the options ask for. `channels` is a count, or their names.

    Those in `times` are no signals. They keep their numbers, and stand for the next that is one.
    """
    count = channels if isinstance(channels, int) else len(channels)
    if not 1 <= count <= MAX_STORED_CHANNELS:
        raise InputError(f"it has {count} channels; 1 to {MAX_STORED_CHANNELS} can be read")
    names = [""] * count if isinstance(channels, int) else channels
    iq, signals = options.iq and not is_complex, [n for n in range(count) if n not in times]
    if wants_all(options, names):
        return _all(signals, iq)
    first = 0 if options.channel is None else _find(path, str(options.channel).strip(), names)
    chosen = tuple(number for number in signals if number >= first)[: 1 + iq]
    if not chosen:
        raise InputError(f"channel {first} holds times, not samples")
    if len(chosen) <= iq:
        raise InputError(f"--iq needs a channel for Q after channel {chosen[0]}, and there is none")
    if options.channel is None and len(signals) > len(chosen):
        logger.warning(
            "%s has %d channels (%s); reading the first%s. Pick another with --channel%s",
            *(path, len(signals), _listing(names, signals), " two" if iq else ""),
            ", or use --iq if they are I and Q" if len(signals) == 2 and not is_complex else "",
        )
    return Selection(chosen, iq)


def wants_all(options: ReadOptions, names: Sequence[str] = ()) -> bool:
    """Whether every channel is asked for, and not one that happens to be named `all`."""
    return options.channel == ALL_CHANNELS and ALL_CHANNELS not in names


def _all(signals: Sequence[int], iq: bool) -> Selection:
    if iq and len(signals) % 2:
        raise InputError(f"--iq needs its channels in pairs of I and Q, and it has {len(signals)}")
    selection = Selection(tuple(signals), iq)
    if selection.channels > MAX_CHANNELS:
        raise InputError(
            f"it has {selection.channels} channels, and a stream holds at most {MAX_CHANNELS}; "
            "pick one with --channel"
        )
    return selection


def _find(path: Path, wanted: str, names: Sequence[str]) -> int:
    named = [number for number, name in enumerate(names) if name == wanted]
    named = named or [number for number, name in enumerate(names) if _key(name) == _key(wanted)]
    if wanted.isdecimal() and len(wanted) < 10 and int(wanted) < len(names):
        if named and int(wanted) not in named:
            logger.warning(
                "%s: channels count from 0, so this reads the one named %r; "
                "the one named %r is --channel %d",
                *(path, names[int(wanted)], wanted, named[0]),
            )
        return int(wanted)
    if len(named) == 1 and wanted:
        return named[0]
    problem = "several channels are named" if named and wanted else "it has no channel"
    raise InputError(
        f"{problem} {wanted[:80]!r}; --channel takes {_listing(names, range(len(names)))}"
    )


def _key(name: str) -> str:
    """A name without its case, spaces and unit."""
    return "".join(name.replace("[", "(").partition("(")[0].casefold().split())


def _listing(names: Sequence[str], numbers: Sequence[int]) -> str:
    shown = [f"{n} = {names[n][:40]!r}" if names[n] else str(n) for n in numbers[:_LISTED]]
    return ", ".join(shown) + (f", ... {numbers[-1]}" if len(numbers) > _LISTED else "")
