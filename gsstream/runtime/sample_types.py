"""Which ends of a block need to be told a `format`, and what a source makes by default."""

from collections.abc import Iterable

from gsstream.formats.datatypes import Datatype
from gsstream.formats.files import named_datatype, needs_format
from gsstream.transport.address import is_file, parse_address
from gsstream.transport.messages.raw import DEFAULT_FORMAT

_WAV_SUFFIXES = (".wav", ".wave", ".rf64", ".bwf")


def needs_stated_format(target: str, *, sending: bool) -> bool:
    return needs_format(target) if is_file(target) else parse_address(target, sending=sending).raw


def storage_of_output(target: str, stated: str | None) -> tuple[float, bool]:
    """An output's integer step as a share of full scale, or 0; and whether ±1 is its full scale."""
    to_file = is_file(target)
    if to_file:
        datatype = Datatype.parse(stated) if stated else named_datatype(target)
    else:
        address = parse_address(target, sending=True)
        name = stated if address.raw else address.format
        datatype = Datatype.parse(name) if name else None
    if datatype and datatype.component.kind in "iu":
        return 2.0 ** (1 - 8 * datatype.component.itemsize), True
    return 0.0, target.lower().endswith(_WAV_SUFFIXES) if to_file else bool(address.format)


def dtype_for_outputs(outputs: Iterable[str], stated: str | None, usual: str = "float32") -> str:
    """The sample type that suits the first output that has a say; `usual` if none has."""
    if stated:
        return Datatype.parse(stated).dtype.name
    for target in outputs:
        if is_file(target):
            if named := named_datatype(target):
                return named.dtype.name
        elif (address := parse_address(target, sending=True)).raw or address.format:
            return Datatype.parse(address.format or DEFAULT_FORMAT).dtype.name
    return usual
