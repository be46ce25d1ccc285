"""Whether a block's keys suit its type and each other."""

from pathlib import Path

from gsstream.errors import InputError
from gsstream.formats.folders.listing import is_many, would_hold
from gsstream.formats.storage.overwriting import check_outputs
from gsstream.runtime.block import Block
from gsstream.runtime.sample_types import storage_of_output
from gsstream.runtime.spec.keys import BlockSpec
from gsstream.streams import MAX_CHANNELS
from gsstream.transport.address import check_endpoint, is_file, is_loopback, is_url, parse_address
from gsstream.transport.zeromq.address import report_address


def check_spec(spec: BlockSpec) -> None:
    block_class = spec.block_class
    _check_streams(spec, block_class)
    _check_reports(spec, block_class)
    if spec.side_output:
        _check_side_output(spec, spec.side_output)
    if spec.more_inputs:
        _check_antennas(spec)
    if spec.mirror:
        _check_mirror(spec, block_class)
    if spec.restart and not spec.checkpoint:
        raise InputError("'restart' needs a 'checkpoint' to restart from")
    if spec.control:
        exposed = not is_loopback(check_endpoint(spec.control, bind=True))
        if exposed and not spec.keys and not spec.insecure:
            raise InputError(
                f"anyone who can reach {spec.control} could control this block; "
                "give --key and --allow, or accept that with --insecure"
            )
    check_outputs(spec.files_written, spec.files_read, rotating=spec.files_rotated)


def _check_streams(spec: BlockSpec, block_class: type[Block]) -> None:
    if block_class.takes_input != (spec.input is not None):
        problem = "needs an 'input' or a 'from'" if block_class.takes_input else "takes no input"
        raise InputError(f"a block of type {spec.type!r} {problem}")
    for target in filter(is_url, spec.inputs):
        parse_address(target, sending=False)
    for target in filter(is_url, spec.streams_written):
        if parse_address(target, sending=True).is_exposed and not spec.insecure:
            raise InputError(
                f"anyone who can reach {target} could listen and retune, since its protocol has "
                "no keys; accept that with --insecure"
            )
    if spec.loop and not all(map(is_file, spec.inputs)):
        raise InputError("--loop repeats a file, and a pipe or socket cannot be read again")
    if spec.loop or spec.checkpoint:  # Either lists the files again.
        for folder in (Path(name) for name in spec.inputs if is_file(name) and is_many(Path(name))):
            for target in filter(is_file, spec.streams_written):
                if would_hold(folder, Path(target)):
                    raise InputError(f"{target} would become part of {folder}; write it elsewhere")
    if spec.input is None:
        if spec.time:
            raise InputError(f"'time' dates an input, and a {spec.type} has none")
        if spec.start or spec.loop:
            raise InputError(f"'start' and 'loop' choose from an input, and a {spec.type} has none")
        if spec.realtime and not spec.rate:
            raise InputError("pacing to real time needs a sample rate; give --rate")
        if (spec.channels or 1) > 1 and not block_class.takes_channels:
            raise InputError(f"a block of type {spec.type!r} makes only one channel")


def _check_side_output(spec: BlockSpec, target: str) -> None:
    key = spec.block_class.side_output
    if target == "-" and target in spec.output:
        raise InputError(f"standard output cannot carry both the samples and their {key}")
    if storage_of_output(target, None)[0]:
        raise InputError(f"the {key} needs floats, and {target} holds integers; try .f32 or .wav")


def _check_reports(spec: BlockSpec, block_class: type[Block]) -> None:
    if spec.publish and not block_class.publishes:
        raise InputError(f"a block of type {spec.type!r} has no reports to 'publish'")
    if spec.display == "table" and not block_class.report_table:
        raise InputError(f"a block of type {spec.type!r} has no table to 'display'; try \"json\"")
    if spec.publish:
        report_address("publish", spec.publish, sending=True)
    if spec.display and "-" in spec.streams_written:
        raise InputError("standard output cannot carry both samples and the display")
    if spec.append and not spec.log:
        raise InputError("--append adds to a log, and none is named; recordings cannot be added to")


def _check_antennas(spec: BlockSpec) -> None:
    count = len(spec.inputs)
    if count > MAX_CHANNELS:
        raise InputError(f"{count} inputs are past the limit of {MAX_CHANNELS}")
    if len(spec.output) != count:
        raise InputError(f"{count} inputs need {count} outputs, one for each antenna")
    if (spec.channels or 1) > 1:
        raise InputError("each of several inputs is one channel, so leave out 'channels'")
    for key in ("checkpoint", "display", "publish", *spec.own_files):
        if key in spec.own_files or getattr(spec, key):
            raise InputError(f"a block with several inputs takes no {key!r}")


def _check_mirror(spec: BlockSpec, block_class: type[Block]) -> None:
    assert spec.mirror is not None
    if not block_class.follows:
        raise InputError(f"a block of type {spec.type!r} has no parameter to 'mirror'")
    if report_address("mirror", spec.mirror, sending=False).pattern not in ("sub", "pull"):
        raise InputError("--mirror takes the address of a monitor's --publish, on pub or push")
    if not (spec.input or spec.rate or spec.has_own_model):
        key, _ = block_class.follows
        raise InputError(f"a {key} is played at the mirror's own sample rate; give --rate")
