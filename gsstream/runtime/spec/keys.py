"""The keys that every block takes."""

import builtins
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from gsstream.errors import InputError
from gsstream.quantities import is_time, to_samples
from gsstream.runtime.block import Block
from gsstream.runtime.compatibility import find_block
from gsstream.runtime.sample_types import needs_stated_format
from gsstream.runtime.schedule import Schedule
from gsstream.streams import ALL_CHANNELS, MAX_CHANNELS
from gsstream.transport.zeromq.security import Keys
from gsstream.validation import from_table

MAX_BUFFER = 1 << 20

Positive = Annotated[float, msgspec.Meta(gt=0, le=1e18)]


class BlockSpec(msgspec.Struct, frozen=True, kw_only=True):
    """One block, as `build_spec` has checked it.

    A target is a file, "-" for standard input or output, or a socket's address. A span is a number
    of samples, or a time such as "250ms".
    """

    type: str
    """The kind of block: source, injector, suppressor, estimator, sink, or a user's own."""

    input: str | None = None
    """The target to read. A config may give a list, with one for each antenna."""
    output: tuple[str, ...] = ()
    """The targets that each get every sample; or one for each antenna."""
    format: str | None = None
    """The SigMF datatype of each end that needs one, such as a pipe."""
    input_format: str | None = None
    """`format` for the input alone."""
    output_format: str | None = None
    """`format` for the outputs alone."""
    rate: Positive | None = None
    """Samples a second, in place of what the input says."""
    channel: int | str | None = None
    """Which channel, column or variable to read: a number from 0, a name, or "all"."""
    channels: Annotated[int, msgspec.Meta(gt=0, le=MAX_CHANNELS)] | None = None
    """How many channels a source makes, or raw input interleaves."""
    iq: bool = False
    """Read two channels of a file as I and Q."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of a text table."""
    encoding: str | None = None
    """The encoding of a text table."""
    time: str | None = None
    """The UTC time of the input's first sample, in place of what it or the clock says."""
    force: bool = False
    """Replace outputs and logs that exist."""
    rotate_bytes: Annotated[int, msgspec.Meta(gt=0)] | None = None
    """Begin a new file of each output and log at this size."""
    rotate_seconds: Positive | None = None
    """Begin a new file of each output and log this often."""

    start: int | str | None = None
    """The span to skip at the beginning of the input; or the time of day or date to begin at."""
    loop: bool = False
    """At the end of an input file, go back to `start`."""
    samples: int | str | None = None
    """The span after which to stop."""
    buffer: int | str | None = None
    """The span that is read or made at a time."""
    realtime: bool = False
    """Pace the stream to its rate."""
    schedule: tuple[dict[str, Any], ...] = ()
    """Planned changes, each with `at`, a span from the stream's first sample, and `params`."""
    mirror: str | None = None
    """The socket on which another block publishes what to follow, such as a monitor its twins."""
    resample: bool = False
    """Convert the model from the rate that its file states to that of the stream."""

    display: Literal["table", "json"] | None = None
    """How to show the reports on standard output."""
    log: str | None = None
    """The file that stores the reports."""
    append: bool = False
    """Add to a log that exists."""
    publish: str | None = None
    """The socket that reports are sent on, such as an estimator's."""

    control: str | None = None
    """The endpoint that takes live changes."""
    insecure: bool = False
    """Allow control beyond loopback without keys."""
    key: str | None = None
    """Our secret key file, which turns on CURVE."""
    allow: tuple[str, ...] = ()
    """Public key files, or folders of them, of the peers that may connect."""
    server_key: str | None = None
    """The public key file of the side that we connect to."""

    checkpoint: str | None = None
    """The file that the state is saved in, and resumed from."""
    checkpoint_seconds: Positive = 2.0
    """The time between checkpoints."""
    restart: bool = False
    """In a pipeline, start the block again after a crash."""

    # The rest are no keys of a config, but follow from it.
    name: str
    settings: dict[str, Any] = {}
    """The keys that belong to the block's own `Settings`."""
    more_inputs: tuple[str, ...] = ()
    """The inputs of the second antenna and those after it."""
    model_files: tuple[str, ...] = ()
    """The files that its models were read from."""
    model_rate: float | None = None
    """The rate that the model was made for, unless it is converted from that."""
    has_own_model: bool = True
    """False for a mirror that was given nothing to play before its first update."""

    @property
    def block_class(self) -> "builtins.type[Block]":
        return find_block(self.type)

    @property
    def own_files(self) -> dict[str, str]:
        """The files that the block writes itself, by the settings that name them."""
        names = self.block_class.file_settings
        return {name: self.settings[name] for name in names if self.settings.get(name)}

    @property
    def side_output(self) -> str | None:
        return self.settings.get(self.block_class.side_output or "") or None

    @property
    def streams_written(self) -> tuple[str, ...]:
        return (*self.output, self.side_output) if self.side_output else self.output

    @property
    def keys(self) -> Keys:
        return Keys(key=self.key, allow=self.allow, server_key=self.server_key)

    @property
    def inputs(self) -> tuple[str, ...]:
        return () if self.input is None else (self.input, *self.more_inputs)

    @property
    def channels_due(self) -> int | None:
        """How many channels the block will get, if the keys tell."""
        return self.channels if self.channel in (None, ALL_CHANNELS) else None

    @property
    def files_read(self) -> list[str | None]:
        """All that the block reads, with any sockets among it."""
        allowed = [str(file) for entry in self.allow for file in Path(entry).glob("*.key")]
        return [*self.inputs, *self.model_files, self.key, self.server_key, *self.allow, *allowed]

    @property
    def files_written(self) -> list[str]:
        """All that the block writes, with any sockets among it."""
        return [
            *self.output,
            *self.logs,
            *filter(None, [self.checkpoint]),
            *self.own_files.values(),
        ]

    @property
    def logs(self) -> list[str]:
        """The log of each antenna, such as bursts.0.csv; or the one log."""
        if self.log is None or not self.more_inputs:
            return [self.log] if self.log else []
        path = Path(self.log)
        return [str(path.with_stem(f"{path.stem}.{k}")) for k in range(len(self.inputs))]

    @property
    def files_rotated(self) -> list[str]:
        rotates = self.rotate_bytes or self.rotate_seconds
        return [*self.streams_written, *self.logs] if rotates else []

    @property
    def states_times(self) -> bool:
        """Whether its length, buffer or schedule needs the sample rate to be understood."""
        spans = (self.samples, self.buffer, *(change["at"] for change in self.schedule))
        return any(map(is_time, spans))

    def format_of_input(self) -> str | None:
        """The general `format` goes to each end that cannot do without one."""
        assert self.input is not None
        needed = needs_stated_format(self.input, sending=False) or not self.output
        return self.input_format or (self.format if needed else None)

    def format_of_output(self, target: str) -> str | None:
        """An output that describes itself takes the general `format` only if the input did not."""
        if target == self.side_output:
            return "rf32_le" if needs_stated_format(target, sending=True) else None
        if needs_stated_format(target, sending=True):
            return self.output_format or self.format or self.settings.get("dtype")
        spoken_for = self.input and not self.input_format and self.format_of_input()
        return self.output_format or (None if spoken_for else self.format)

    def length_at(self, rate: float | None) -> int | None:
        return None if self.samples is None else to_samples("samples", self.samples, rate)

    def buffer_at(self, rate: float | None) -> int | None:
        if self.buffer is None:
            return None
        if (size := to_samples("buffer", self.buffer, rate, positive=True)) > MAX_BUFFER:
            raise InputError(f"buffer may be at most {MAX_BUFFER:,} samples, not {size:,}")
        return size

    def make_block(self) -> Block:
        block_class = self.block_class
        block = block_class(from_table(block_class.Settings, self.settings))
        if self.rate or not block_class.takes_input:
            block.expect_rate(self.rate)
        return block

    def plan(self, schedule: Schedule, rate: float | None) -> None:
        """Enter the configured changes into a fresh schedule."""
        timed = [(to_samples("'at'", change["at"], rate), change) for change in self.schedule]
        for at, change in sorted(timed, key=lambda pair: pair[0]):
            try:
                schedule.add(change["params"], at)
            except InputError as error:
                raise InputError(f"schedule at {change['at']}: {error}") from None


KEYS = frozenset(BlockSpec.__struct_fields__[: BlockSpec.__struct_fields__.index("name")])
