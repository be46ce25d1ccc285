"""Sets a block's live parameter from the reports that another publishes; see `Block.follows`."""

import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, Self

import msgspec
import numpy as np
import zmq

from gsstream.errors import InputError
from gsstream.runtime.block import Block
from gsstream.runtime.loop import BlockLoop
from gsstream.runtime.schedule import add_to_all
from gsstream.throttle import ThrottledLog
from gsstream.transport.address import is_file
from gsstream.transport.messages.packing import MAX_MAP_BYTES, BadMessage, check_plain, unpack_map
from gsstream.transport.waiting import SLICE_SECONDS
from gsstream.transport.zeromq.address import report_address
from gsstream.transport.zeromq.channel import Channel

log = logging.getLogger(__name__)

_QUEUED_MESSAGES = 64  # All are read at once, and only the newest good value among them is used.
_TRIAL_SAMPLES = 256  # enough to run all of a block's compiled code once


class Mirror:
    """Listens on a thread of its own, so that a silent publisher or a bad value stops no stream.

    Each value is first tried on a spare block. That refuses one which cannot run here, and loads
    its compiled code beside the stream instead of in it. It then enters the schedule like any live
    change, and so reaches the checkpoint and the outputs' records.
    """

    def __init__(self, loops: Sequence[BlockLoop]) -> None:
        self._loops, self._loop = loops, loops[0]
        spec = self._loop.spec
        assert spec.mirror
        assert spec.block_class.follows
        self._key, self._parameter = spec.block_class.follows
        self._loop.mirrored = {"time": None, "updates": 0, "refused": 0} | self._loop.mirrored
        self._error: str | None = None
        self._seen: tuple[Any, ...] | None = None  # what tells the last value from a repeat of it
        self._in_force: Any = None
        self._arrived: deque[Any] = deque(maxlen=_QUEUED_MESSAGES)
        self._spare: Block | None = None
        self._publisher_ended = self._closing = False
        self._news = threading.Event()
        self._faults = ThrottledLog(log)
        address = report_address("mirror", spec.mirror, sending=False)
        options: dict[int, int | bytes] = {
            zmq.MAXMSGSIZE: 4 * MAX_MAP_BYTES,
            zmq.RCVHWM: _QUEUED_MESSAGES,
        }
        if address.pattern == "sub":
            options[zmq.SUBSCRIBE] = b""
        self._channel = Channel(
            zmq.SUB if address.pattern == "sub" else zmq.PULL,
            address.endpoint,
            bind=address.bind,
            keys=address.keys_to_use(spec.keys),
            options=options,
        )
        log.info("following %ss on %s+%s", self._key, address.pattern, self._channel.endpoint)
        self._thread = threading.Thread(target=self._listen, name="mirror", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing = True
        self._thread.join()
        self._channel.close()
        if self._spare:
            self._spare.close()

    def await_first_if_needed(self) -> None:
        """Hold back a source that would otherwise fill its files with silence at full speed."""
        spec = self._loop.spec
        if spec.has_own_model or spec.input or spec.realtime or not all(map(is_file, spec.output)):
            return
        index, parameters, _ = self._loop.schedule.outlook()
        if index or parameters != self._loop.block.parameters():  # It has resumed with an update.
            return
        log.info("waiting for the first %s", self._key)
        while not (self._loop.mirrored["updates"] or self._loop.waiter.stopping):
            if self._publisher_ended:
                raise InputError(f"the publisher ended before it had sent a usable {self._key}")
            self._news.wait(SLICE_SECONDS)

    def status(self) -> dict[str, Any]:
        """`age` is the seconds since the value in force arrived, and None before the first."""
        record = self._loop.mirrored
        return {
            "age": record["time"] and max(time.time() - record["time"], 0.0),
            "updates": record["updates"],
            "refused": record["refused"],
            "error": self._error,
        }

    def _listen(self) -> None:
        while not self._closing:
            ended = self._receive()
            # Whether a value suits the stream depends on the rate, which a socket tells late.
            while self._arrived and self._loop.rate_is_settled:
                try:
                    self._adopt(self._arrived.pop())
                    self._arrived.clear()
                except Exception as error:  # No value, however wrong, may end the stream.
                    self._refuse(error)
            if ended:
                self._publisher_ended = True
                log.info("the publisher has ended; the %s stays as it is", self._parameter)

    def _receive(self) -> bool:
        """Read all that has arrived. Returns whether the publisher's end mark was among it."""
        ended = False
        for _ in range(_QUEUED_MESSAGES):
            if not (frames := self._channel.receive()):
                break
            try:
                ended |= self._read(unpack_map(frames[0]))
            except BadMessage as fault:
                self._refuse(fault)
            if not self._channel.socket.poll(0):
                break
        return ended

    def _read(self, message: dict[Any, Any]) -> bool:
        if message.get("type") == "end":
            return True
        if self._key not in message:
            raise BadMessage(f"the message has no {self._key}; is this a block's 'publish' socket?")
        value = message[self._key]
        mark = (message.get("stream"), message.get(f"{self._key}_index"), value)
        if value is not None and mark != self._seen:
            self._seen = mark
            if self._loop.spec.block_class.takes_model and not isinstance(value, dict):
                raise BadMessage(f"a {self._key} must be a model's table")
            check_plain(value, self._key)
            self._arrived.append(value)
        return False

    def _adopt(self, value: Any) -> None:
        if value != self._in_force:
            update = {self._parameter: value}
            self._try_out(update)
            add_to_all([loop.schedule for loop in self._loops], update, superseding=True)
        if self._in_force is None:
            log.info("playing the published %s", self._key)
        self._in_force, self._error = value, None
        record = self._loop.mirrored
        self._loop.mirrored = record | {"time": time.time(), "updates": record["updates"] + 1}
        self._news.set()

    def _try_out(self, update: dict[str, Any]) -> None:
        loop, spec = self._loop, self._loop.spec
        block, self._spare = self._spare, None  # One that has failed is not used again.
        if block is None:
            quiet = {"seed": 0} if spec.block_class.takes_model else {}  # A drawn seed is logged.
            block = msgspec.structs.replace(spec, settings=spec.settings | quiet).make_block()
            block.expect_rate(loop.rate)
            if loop.channels:
                block.expect_channels(loop.channels)
        block.apply(block.revise(block.parameters(), update))
        shape = (_TRIAL_SAMPLES,) if loop.channels in (None, 1) else (_TRIAL_SAMPLES, loop.channels)
        block.process(np.ones(shape, loop.dtype))
        self._spare = block

    def _refuse(self, error: Exception) -> None:
        self._error = str(error) if isinstance(error, InputError) else f"{error!r:.200}"
        record = self._loop.mirrored
        self._loop.mirrored = record | {"refused": record["refused"] + 1}
        self._faults.warn(f"refused an update, so the {self._parameter} is kept: {self._error}")
