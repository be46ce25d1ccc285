"""Groups of options that several commands share. Their fields are named as config keys are."""

import contextlib
import dataclasses
import functools
import inspect
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from gsstream.errors import InputError
from gsstream.quantities import (
    as_band,
    as_count,
    as_duration,
    as_hertz,
    as_seconds,
    as_start,
    read_number,
)

if TYPE_CHECKING:
    from gsstream.streams import ReadOptions

T = TypeVar("T")

_WORDS = {"true": True, "on": True, "false": False, "off": False, "none": None, "null": None}


def parser(read: Callable[[str, Any], T]) -> Callable[[str], T]:
    """Make a check of `gsstream.quantities` the parser of an option, whose name Typer adds."""

    def parse(text: str) -> T:
        try:
            return read("it", text)
        except InputError as error:
            raise typer.BadParameter(str(error)) from None

    return parse


count = parser(as_count)
span = parser(as_duration)
positive_span = parser(functools.partial(as_duration, positive=True))
seconds = parser(as_seconds)
hertz = parser(as_hertz)
band = parser(as_band)


def amount(text: str) -> float:
    if (value := read_number(str(text).removesuffix("Hz"))) is None:
        raise typer.BadParameter(f"{text!r} is not a number such as 48000, 1e6 or 23.04M")
    if value <= 0:
        raise typer.BadParameter(f"{text} is not above 0")
    return float(value)


def numbers(text: str) -> list[float]:
    try:
        return [float(item) for item in text.strip("[] ").split(",")]
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a list such as 1,0.7") from None


def assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is a number, a list such as 1,0.7, a TOML value or plain text."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{text!r} is not of the form KEY=VALUE")
    key = key if "." in key else key.replace("-", "_")  # The name of a part may have a hyphen.
    name = key.rpartition(".")[2]
    if name in ("model", "file"):
        return key, value
    if value.lower() in _WORDS:
        return key, _WORDS[value.lower()]
    try:
        if value.startswith(("[", "{")):
            with contextlib.suppress(tomllib.TOMLDecodeError):
                return key, tomllib.loads(f"value = {value}")["value"]
        if name == "correlation" or "," in value:
            return key, numbers(value)
    except typer.BadParameter:
        return key, value
    return key, value if (number := read_number(value)) is None else float(number)


def option(help: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, show_default=False, **more)


def flag(name: str, help: str) -> Any:
    return option(help, name)


Input = Annotated[
    str, typer.Argument(metavar="IN", help="A file, a folder, a quoted pattern, - or a socket.")
]
Outputs = Annotated[
    list[str], typer.Argument(metavar="OUT", help="Files, - or sockets; each gets every sample.")
]
Force = Annotated[bool, flag("--force", "Replace files that exist.")]
Json = Annotated[bool, flag("--json", "Print strict JSON.")]
Order = Annotated[int | None, option("The order p; chosen from the data without it.", metavar="P")]
Format = Annotated[
    str | None,
    option("SigMF datatype of raw samples, such as cu8, ri16_le or cf32_le.", metavar="TYPE"),
]
Rate = Annotated[float | None, option("Samples a second.", parser=amount, metavar="HZ")]
Channels = Annotated[
    int | None,
    option("Channels to make, or that raw samples interleave.", parser=count, metavar="N"),
]
# A span is None, a number of samples or a time as text; `quantities.to_samples` resolves it.
Start = Annotated[
    Any,
    option(
        "Skip this much of IN (samples, or 10s), or begin at a UTC time (14:30) or date.",
        parser=parser(as_start),
        metavar="N",
    ),
]
Samples = Annotated[
    Any,
    option(
        "Stop after this many, or after a time such as 10s.",
        *("--samples", "-n"),
        parser=span,
        metavar="N",
    ),
]
Band = Annotated[  # None, or the pair of edges
    Any, option("The receiver's band in Hz, such as 300:3.4k.", parser=band, metavar="LOW:HIGH")
]
CalibrationText = Annotated[
    str | None,
    option("What 0 dBFS stands for, such as '-23 dBm' or '172 dB re 1 uPa'.", metavar="LEVEL"),
]
Key = Annotated[str | None, option("Our secret key file; turns on CURVE.", metavar="FILE")]
ServerKey = Annotated[
    str | None, option("Public key of the side that we connect to.", metavar="FILE")
]


@dataclass(frozen=True)
class ModelOptions:
    model: Annotated[
        str | None, option("A model file or preset; 'paper' without it.", metavar="NAME")
    ] = None
    alpha: Annotated[float | None, option("Tail index; smaller is more impulsive.")] = None
    gamma_g: Annotated[float | None, option("Scale of the background, whose sd is √2 γg.")] = None
    gamma_s: Annotated[float | None, option("Scale of the impulses.")] = None
    rho: Annotated[float | None, option("Weight of the background, from 0 to 1.")] = None
    correlation: Annotated[
        Any, option("First row of R, such as 1,0.7.", parser=numbers, metavar="LIST")
    ] = None
    center: Annotated[
        float | None,
        option("Complex baseband around this frequency of a twin.", parser=hertz, metavar="HZ"),
    ] = None
    resample: Annotated[
        bool, flag("--resample", "Convert a model from the rate of its file to the stream's.")
    ] = False
    extend: Annotated[
        bool | None, flag("--extend", "Assume that a twin goes on across all of the stream's band.")
    ] = None
    mirror: Annotated[
        str | None,
        option("Follow the twins that monitor --publish sends there.", metavar="ENDPOINT"),
    ] = None
    seed: Annotated[int | None, option("0 to 2**64 - 1; drawn and reported without it.")] = None
    assignments: Annotated[
        list[str] | None,
        option("Set any parameter; dots reach into parts.", "--set", metavar="KEY=VALUE"),
    ] = None


@dataclass(frozen=True)
class _ColumnOptions:
    channel: Annotated[
        str | None, option("Which channel, column or variable: a number from 0, a name, or all.")
    ] = None
    iq: Annotated[bool, flag("--iq", "Read two channels as I and Q.")] = False
    decimal: Annotated[str | None, option("A text table's decimal mark.", metavar=".|,")] = None
    encoding: Annotated[str | None, option("A text table's encoding, such as cp1252.")] = None
    time: Annotated[
        str | None, option("When IN's first sample was, such as 2026-03-01T14:30.", metavar="UTC")
    ] = None


@dataclass(frozen=True)
class InputOptions(_ColumnOptions):
    """For commands that read a recording and write no samples."""

    format: Format = None
    rate: Rate = None
    channels: Channels = None

    def read_options(self) -> "ReadOptions":
        from gsstream.streams import ReadOptions

        return ReadOptions(**dataclasses.asdict(self))


@dataclass(frozen=True)
class FileOptions(_ColumnOptions):
    """For commands that run a block on an input."""

    start: Start = None
    loop: Annotated[bool, flag("--loop", "Repeat the input file; endless without -n.")] = False


@dataclass(frozen=True)
class ConversionOptions:
    input_format: Annotated[str | None, option("--format for IN alone.", metavar="TYPE")] = None
    output_format: Annotated[str | None, option("--format for OUT alone.", metavar="TYPE")] = None


@dataclass(frozen=True)
class StreamOptions:
    samples: Samples = None
    dtype: Annotated[
        str | None, option("float32, float64, complex64 or complex128.", metavar="TYPE")
    ] = None
    format: Format = None
    rate: Rate = None
    channels: Channels = None
    realtime: Annotated[bool, flag("--realtime", "Pace the stream to its rate.")] = False
    buffer: Annotated[
        Any, option("Samples, or a time, read or made at once.", parser=positive_span, metavar="N")
    ] = None
    force: Force = False
    append: Annotated[bool, flag("--append", "Add to a log that exists.")] = False
    rotate_bytes: Annotated[
        int | None, option("Begin a new file at this size.", parser=count, metavar="BYTES")
    ] = None
    rotate_seconds: Annotated[
        float | None,
        option("Begin a new file this often, such as 1h.", parser=seconds, metavar="S"),
    ] = None
    checkpoint: Annotated[
        str | None, option("Save the state here, and resume from it.", metavar="FILE")
    ] = None
    control: Annotated[
        str | None,
        option("Take live changes on tcp://HOST:PORT or ipc://PATH.", metavar="ENDPOINT"),
    ] = None
    key: Key = None
    allow: Annotated[
        list[str] | None, option("A public key, or a folder of them, to let in.", metavar="PATH")
    ] = None
    server_key: ServerKey = None
    insecure: Annotated[
        bool, flag("--insecure", "Allow control or rtl_tcp beyond loopback without keys.")
    ] = False


@dataclass(frozen=True)
class SignalOptions:
    exclude: Annotated[
        list[str] | None,
        option(
            "Leave out the band of a station that is always on; repeatable.", metavar="LOW:HIGH"
        ),
    ] = None
    longest_burst: Annotated[
        Any, option("Leave out longer events as packets.", parser=positive_span, metavar="TIME")
    ] = None
    keep_signals: Annotated[bool, flag("--keep-signals", "Count transmissions as noise.")] = False


@dataclass(frozen=True)
class WebOptions:
    http: Annotated[
        str | None, option("Serve the dashboard and /metrics here.", metavar="HOST:PORT")
    ] = None
    token: Annotated[
        str | None,
        option("What browsers must present; needed beyond loopback.", envvar="GSSTREAM_TOKEN"),
    ] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as options of the command itself."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)
    }
    flat = [
        member.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for p in parameters
        for member in (
            inspect.signature(p.annotation).parameters.values() if p.name in groups else [p]
        )
    ]

    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    gathered.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {p.name: p.annotation for p in flat}
    return gathered
