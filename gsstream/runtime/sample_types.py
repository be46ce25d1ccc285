"""Which ends of a block need to be told a `format`, and what a source makes by default."""

from collections.abc import Iterable

from gsstream.formats.datatypes import Datatype
from gsstream.formats.files import named_datatype, needs_format
from gsstream.transport.address import is_address, parse_address
from gsstream.transport.messages.raw import DEFAULT_FORMAT
from gsstream.transport.pipes import is_pipe

_WAV_SUFFIXES = (".wav", ".wave", ".rf64", ".bwf")


def is_file(target: str) -> bool:
    return not is_address(target) and not is_pipe(target)


def _is_raw_stream(target: str, *, sending: bool) -> bool:
    return parse_address(target, sending=sending).raw if is_address(target) else is_pipe(target)


def needs_stated_format(target: str, *, sending: bool) -> bool:
    return needs_format(target) if is_file(target) else _is_raw_stream(target, sending=sending)


def storage_of_output(target: str, stated: str | None) -> tuple[float, bool]:
    """An output's integer step as a share of full scale, or 0; and whether ±1 is its full scale."""
    to_file = is_file(target)
    if not to_file and not _is_raw_stream(target, sending=True):
        return 0.0, False
    datatype = Datatype.parse(stated) if stated else named_datatype(target) if to_file else None
    if datatype and datatype.component.kind in "iu":
        return 2.0 ** (1 - 8 * datatype.component.itemsize), True
    return 0.0, to_file and target.lower().endswith(_WAV_SUFFIXES)


def dtype_for_outputs(outputs: Iterable[str], stated: str | None, usual: str = "float32") -> str:
    """The sample type that suits the first output that has a say; `usual` if none has."""
    if stated:
        return Datatype.parse(stated).dtype.name
    for target in outputs:
        if _is_raw_stream(target, sending=True):
            return Datatype.parse(DEFAULT_FORMAT).dtype.name
        if is_file(target) and (named := named_datatype(target)):
            return named.dtype.name
    return usual
