"""Which end of a block a stated `format` applies to, and what a source makes by default."""

from typing import TYPE_CHECKING

from gsstream.formats.datatypes import Datatype
from gsstream.formats.files import named_datatype, needs_format
from gsstream.transport.address import is_address, parse_address
from gsstream.transport.messages.raw import DEFAULT_FORMAT
from gsstream.transport.pipes import is_pipe

if TYPE_CHECKING:
    from gsstream.runtime.spec import BlockSpec


def is_file(target: str) -> bool:
    return not is_address(target) and not is_pipe(target)


def _is_raw_stream(target: str, *, sending: bool) -> bool:
    return parse_address(target, sending=sending).raw if is_address(target) else is_pipe(target)


def _needs_format(target: str, *, sending: bool) -> bool:
    return needs_format(target) if is_file(target) else _is_raw_stream(target, sending=sending)


def input_format(spec: "BlockSpec") -> str | None:
    """The general `format` goes to each end that cannot do without one."""
    assert spec.input is not None
    needed = _needs_format(spec.input, sending=False) or not spec.output
    return spec.input_format or (spec.format if needed else None)


def output_format(spec: "BlockSpec", target: str) -> str | None:
    """An output that describes itself takes the general `format` only if the input did not."""
    if _needs_format(target, sending=True):
        return spec.output_format or spec.format or spec.settings.get("dtype")
    spoken_for = spec.input and not spec.input_format and input_format(spec)
    return spec.output_format or (None if spoken_for else spec.format)


def dtype_for_outputs(spec: "BlockSpec") -> str:
    """The sample type that suits the first output that has a say; float32 if none has."""
    if stated := spec.output_format or spec.format:
        return Datatype.parse(stated).dtype.name
    for target in spec.output:
        if _is_raw_stream(target, sending=True):
            return Datatype.parse(DEFAULT_FORMAT).dtype.name
        if is_file(target) and (named := named_datatype(target)):
            return named.dtype.name
    return "float32"
