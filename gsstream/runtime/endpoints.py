"""Opens a block's input and outputs, be they files, pipes or sockets."""

import logging
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader, open_file_writer
from gsstream.runtime.sample_types import is_file
from gsstream.runtime.spec import BlockSpec
from gsstream.streams import DEFAULT_BUFFER, Buffer, Reader, ReadOptions, WriteOptions, Writer
from gsstream.transport.address import Address, is_address, parse_address
from gsstream.transport.pipes import PipeReader, PipeWriter, is_pipe
from gsstream.transport.sockets.receiver import SocketReader
from gsstream.transport.sockets.security import Keys
from gsstream.transport.sockets.sender import WRITERS, SocketWriter
from gsstream.transport.waiting import Waiter

log = logging.getLogger(__name__)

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


def open_reader(spec: BlockSpec, waiter: Waiter, resume: State = None) -> Reader:
    if spec.input is None:
        return SampleClock(spec.rate, resume)
    options = ReadOptions(
        format=spec.format_of_input(),
        rate=spec.rate,
        channel=None if spec.channel is None else str(spec.channel),
        channels=spec.channels,
        iq=spec.iq,
        decimal=spec.decimal,
        encoding=spec.encoding,
    )
    return open_input(spec.input, options, waiter, spec.keys, resume)


def open_input(
    target: str,
    options: ReadOptions,
    waiter: Waiter,
    keys: Keys | None = None,
    resume: State = None,
) -> Reader:
    if is_file(target):
        return open_file_reader(target, options, resume)
    if options.iq or options.channel is not None:
        raise InputError("--iq and --channel are for files; say a complex --format for IQ streams")
    if is_address(target):
        address = parse_address(target, sending=False)
        return SocketReader(address, options, waiter, _keys_for(address, keys), resume)
    return PipeReader(target, options, waiter, resume)


def write_options(spec: BlockSpec, format: str | None = None) -> WriteOptions:
    return WriteOptions(
        format=format,
        force=spec.force,
        rotate_bytes=spec.rotate_bytes,
        rotate_seconds=spec.rotate_seconds,
    )


def open_writer(spec: BlockSpec, target: str, waiter: Waiter, resume: State = None) -> Writer:
    format = spec.format_of_output(target)
    if is_address(target):
        return open_socket_writer(spec, target, waiter, format)
    if is_pipe(target):
        return PipeWriter(target, format, waiter)
    return open_file_writer(target, write_options(spec, format), resume)


def open_socket_writer(
    spec: BlockSpec, target: str, waiter: Waiter, format: str | None = None
) -> SocketWriter:
    address = parse_address(target, sending=True)
    return WRITERS[address.pattern](address, format, waiter, _keys_for(address, spec.keys))


def _keys_for(address: Address, keys: Keys | None) -> Keys | None:
    if address.curve and not keys:
        raise InputError(f"{address.endpoint} asks for curve, but there is no --key")
    if address.curve is None and address.raw:
        if keys:
            log.warning("%s is not encrypted, as it is raw; curve=true forces it", address.endpoint)
        return None
    return None if address.curve is False else keys
