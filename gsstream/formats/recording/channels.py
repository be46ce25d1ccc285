"""Which of a file's channels become the stream."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from gsstream.streams import ReadOptions

logger = logging.getLogger(__name__)

MAX_CHANNELS = 4096  # More means a damaged header, or samples that run along the rows.
_LISTED = 8  # channels named in a message, which must stay one readable line


def choose_channels(
    path: Path, channels: int | Sequence[str], options: ReadOptions, *, is_complex: bool = False
) -> tuple[int, ...]:
    """The number of the channel to read, or those of I and Q. `channels` is a count, or names."""
    count = channels if isinstance(channels, int) else len(channels)
    if not 1 <= count <= MAX_CHANNELS:
        raise InputError(f"it has {count} channels; 1 to {MAX_CHANNELS} can be read")
    names = [""] * count if isinstance(channels, int) else channels
    first = 0 if options.channel is None else _find(path, str(options.channel).strip(), names)
    chosen = (first, first + 1) if options.iq and not is_complex else (first,)
    if chosen[-1] >= count:
        raise InputError(f"--iq needs a channel for Q after channel {first}, and there is none")
    if options.channel is None and count > len(chosen):
        logger.warning(
            "%s has %d channels (%s); reading the first%s. Pick another with --channel%s",
            *(path, count, _listing(names), " two" if len(chosen) == 2 else ""),
            ", or use --iq if they are I and Q" if count == 2 and not is_complex else "",
        )
    return chosen


def combine(rails: Sequence[np.ndarray]) -> np.ndarray:
    """One channel as contiguous samples, or two as I and Q."""
    if len(rails) == 1:
        return np.ascontiguousarray(rails[0])
    return np.stack(rails, axis=1).view(np.result_type(rails[0], np.complex64))[:, 0]


def combined_format(datatype: Datatype, chosen: Sequence[int]) -> str:
    """The SigMF name for what `combine` makes of these channels."""
    return (datatype.as_complex() if len(chosen) == 2 else datatype).name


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
    raise InputError(f"{problem} {wanted[:80]!r}; --channel takes {_listing(names)}")


def _key(name: str) -> str:
    """A name without its case, spaces and unit."""
    return "".join(name.replace("[", "(").partition("(")[0].casefold().split())


def _listing(names: Sequence[str]) -> str:
    shown = [f"{n} = {name[:40]!r}" if name else str(n) for n, name in enumerate(names[:_LISTED])]
    return ", ".join(shown) + (f", ... {len(names) - 1}" if len(names) > _LISTED else "")
