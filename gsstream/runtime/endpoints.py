"""Opens a block's input and outputs, be they files, pipes or sockets."""

import logging
import re
from dataclasses import replace
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader, open_file_writer
from gsstream.quantities import Duration, as_count
from gsstream.runtime.clock import Clocked
from gsstream.runtime.excerpt import Excerpt
from gsstream.runtime.spec import BlockSpec
from gsstream.streams import (
    ALL_CHANNELS,
    DEFAULT_BUFFER,
    Buffer,
    Reader,
    ReadOptions,
    WriteOptions,
    Writer,
)
from gsstream.transport.address import is_file, is_pipe, is_url, parse_address, scheme_of
from gsstream.transport.waiting import Waiter
from gsstream.transport.zeromq.address import ZmqAddress
from gsstream.transport.zeromq.security import Keys
from gsstream.utc import as_utc

log = logging.getLogger(__name__)

_PIPELINE_LINK = re.compile(r"ipc://.*/gsstream-[^/]*/link-\d+")  # as `from` makes them

State = dict[str, Any] | None


class SampleClock(Reader):
    """The input of a source: numbered stretches of nothing, for it to fill."""

    def __init__(self, rate: float | None, resume: State) -> None:
        self.rate = rate
        self._index = resume["index"] if resume else 0

    def read(self, limit: int = DEFAULT_BUFFER) -> Buffer:
        buffer = Buffer(np.empty(limit, np.float32), self._index, self.rate)
        self._index += limit
        return buffer

    def checkpoint(self) -> dict[str, Any]:
        return {"index": self._index}

    def close(self) -> None:
        pass


def open_reader(
    spec: BlockSpec, waiter: Waiter, resume: State = None, *, once: bool = False
) -> Reader:
    """A block's input. With `once`, a file is not repeated even if the block loops it."""
    if spec.input is None:
        return SampleClock(spec.rate, resume)
    channel = ALL_CHANNELS if (spec.channels_due or 1) > 1 else spec.channel
    options = ReadOptions(
        format=spec.format_of_input(),
        rate=spec.rate,
        channel=None if channel is None else str(channel),
        channels=spec.channels,
        iq=spec.iq,
        decimal=spec.decimal,
        encoding=spec.encoding,
        time=spec.time,
    )
    loop = spec.loop and not once
    return open_input(spec.input, options, waiter, spec.keys, resume, start=spec.start, loop=loop)


def open_input(
    target: str,
    options: ReadOptions,
    waiter: Waiter,
    keys: Keys | None = None,
    resume: State = None,
    *,
    start: Duration | None = None,
    loop: bool = False,
) -> Reader:
    """Open a file, a pipe or a socket; skip `start` of it; and with `loop`, repeat a file."""
    channel = None
    # A file's reader picks a channel by itself. Bare samples and sockets bring all that they have.
    if is_url(target):
        channel, options = _channel_of_stream(options), replace(options, channel=None)
    elif is_pipe(target) and options.channels:
        channel, options = _channel_of_stream(options), replace(options, channel=ALL_CHANNELS)

    def open_whole(state: State) -> Reader:
        if is_file(target):
            return open_file_reader(target, options, state)
        address = parse_address(target, sending=False)
        stated = None if options.time is None else float(as_utc("--time", options.time))
        reader = scheme_of(target).reader(address, options, waiter, keys, state)
        return Clocked(reader, stated, state)

    if not start and not loop and channel is None:
        return open_whole(resume)
    return Excerpt(open_whole, start=start or 0, loop=loop, channel=channel, resume=resume)


def explain_end(target: str) -> None:
    """Say what ended an input that was expected to go on. A receiver never ends by design."""
    if is_file(target) or _PIPELINE_LINK.search(target):
        return
    if is_pipe(target):
        log.info("the input's pipe was closed; if a receiver feeds it, that has stopped")
    elif isinstance(parse_address(target, sending=False), ZmqAddress):
        log.info("the sender's end mark closed this block; follow=true on the address outlasts it")
    else:
        hint = "; follow=true on the address waits for it" if target.startswith("rtl_tcp") else ""
        raise ConnectionError(f"the receiver {target.partition('?')[0]} has stopped{hint}")


def _channel_of_stream(options: ReadOptions) -> int | None:
    if options.iq:
        raise InputError("--iq is for files; say a complex --format for IQ streams")
    if options.channel in (None, ALL_CHANNELS):
        return None
    return as_count("--channel of a stream", options.channel)


def write_options(spec: BlockSpec, format: str | None = None) -> WriteOptions:
    return WriteOptions(
        format=format,
        force=spec.force,
        append=spec.append,
        rotate_bytes=spec.rotate_bytes,
        rotate_seconds=spec.rotate_seconds,
    )


def open_writer(spec: BlockSpec, target: str, waiter: Waiter, resume: State = None) -> Writer:
    format = spec.format_of_output(target)
    if is_file(target):
        return open_file_writer(target, write_options(spec, format), resume)
    address, writer = parse_address(target, sending=True), scheme_of(target).writer
    assert writer
    return writer(address, format, waiter, spec.keys)
