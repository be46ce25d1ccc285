"""Everything that is said about one running block: its own settings, and how it is connected."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from gsstream.errors import InputError
from gsstream.noise.base import DEFAULT_KIND, KINDS, NoiseModel, model_to_table
from gsstream.noise.model_files import load_model_file
from gsstream.noise.resolver import resolve_model, with_models_read
from gsstream.runtime.block import BLOCKS, Block
from gsstream.runtime.sample_types import dtype_for_outputs, needs_stated_format
from gsstream.runtime.schedule import Schedule
from gsstream.streams import MAX_CHANNELS
from gsstream.transport.address import check_endpoint, is_address, is_loopback, parse_address
from gsstream.transport.messages.wire import Index
from gsstream.transport.sockets.security import Keys
from gsstream.validation import check_keys, from_table

MAX_BUFFER = 1 << 20

Positive = Annotated[float, msgspec.Meta(gt=0, le=1e18)]

_PATH_KEYS = ("input", "output", "checkpoint", "log", "save", "key", "allow", "server_key")
_LIST_KEYS = ("output", "allow")


class BlockSpec(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    type: str
    settings: dict[str, Any] = {}

    input: str | None = None
    output: tuple[str, ...] = ()
    format: str | None = None
    input_format: str | None = None
    output_format: str | None = None
    rate: Positive | None = None
    channel: int | str | None = None
    channels: Annotated[int, msgspec.Meta(gt=0, le=MAX_CHANNELS)] | None = None
    iq: bool = False
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    force: bool = False
    rotate_bytes: Annotated[int, msgspec.Meta(gt=0)] | None = None
    rotate_seconds: Positive | None = None

    samples: Index | None = None
    buffer: Annotated[int, msgspec.Meta(gt=0, le=MAX_BUFFER)] | None = None
    realtime: bool = False
    schedule: tuple[dict[str, Any], ...] = ()

    display: Literal["table", "json"] | None = None
    log: str | None = None
    publish: str | None = None
    save: str | None = None
    append: bool = False

    control: str | None = None
    insecure: bool = False
    key: str | None = None
    allow: tuple[str, ...] = ()
    server_key: str | None = None

    checkpoint: str | None = None
    checkpoint_seconds: Positive = 2.0
    restart: bool = False

    @property
    def keys(self) -> Keys:
        return Keys(key=self.key, allow=self.allow, server_key=self.server_key)

    def format_of_input(self) -> str | None:
        """The general `format` goes to each end that cannot do without one."""
        assert self.input is not None
        needed = needs_stated_format(self.input, sending=False) or not self.output
        return self.input_format or (self.format if needed else None)

    def format_of_output(self, target: str) -> str | None:
        """An output that describes itself takes the general `format` only if the input did not."""
        if needs_stated_format(target, sending=True):
            return self.output_format or self.format or self.settings.get("dtype")
        spoken_for = self.input and not self.input_format and self.format_of_input()
        return self.output_format or (None if spoken_for else self.format)

    def make_block(self) -> Block:
        block_class = BLOCKS.find(self.type)
        block = block_class(from_table(block_class.Settings, self.settings))
        if self.rate or not block_class.takes_input:
            block.expect_rate(self.rate)
        return block

    def plan(self, schedule: Schedule) -> None:
        """Enter the configured changes into a fresh schedule."""
        for change in sorted(self.schedule, key=lambda change: change["at"]):
            try:
                schedule.add(change["params"], change["at"])
            except InputError as error:
                raise InputError(f"schedule at {change['at']}: {error}") from None


_RUNTIME_KEYS = frozenset(BlockSpec.__struct_fields__) - {"name", "settings"}


def build_spec(name: str, table: Mapping[str, Any], folder: Path = Path()) -> BlockSpec:
    """Read one flat table of keys. None means "not said"; paths count from `folder`."""
    given = {key: _plain(value) for key, value in table.items() if value is not None or "." in key}
    type_name = given.setdefault("type", name)
    block_class = BLOCKS.find(type_name)
    own_keys = _field_names(block_class.Settings)
    known = {*_RUNTIME_KEYS, *own_keys, "dtype", "from"}
    named = given.get("model") if "model" in own_keys else None
    if hasattr(block_class.Settings, "build_model"):
        _fold_into_model(given, known, folder)
    check_keys(given, known)

    settings = {key: given.pop(key) for key in own_keys if key in given}
    if "dtype" in given:  # Where a block makes no samples, this can only mean its raw ends.
        given.setdefault("format", given.pop("dtype"))
    if isinstance(named, str):
        stored = load_model_file(named, folder)
        if settings["model"] == named:
            settings["model"] = model_to_table(stored.model)
        if stored.rate and not block_class.takes_input:
            given.setdefault("rate", stored.rate)
    for key in given.keys() & _LIST_KEYS:
        given[key] = [given[key]] if isinstance(given[key], str) else given[key]
    spec = from_table(BlockSpec, {**given, "name": name, "settings": settings})
    spec = msgspec.structs.replace(
        spec,
        schedule=tuple(_scheduled_change(entry, folder) for entry in spec.schedule),
        **{key: _located(getattr(spec, key), folder) for key in _PATH_KEYS},
    )
    if "dtype" in own_keys and "dtype" not in settings:
        settings = {
            **spec.settings,
            "dtype": dtype_for_outputs(spec.output, spec.output_format or spec.format),
        }
        spec = msgspec.structs.replace(spec, settings=settings)
    _check_connections(spec, block_class)
    return spec


def _field_names(settings_class: type) -> list[str]:
    if dataclasses.is_dataclass(settings_class):
        return [field.name for field in dataclasses.fields(settings_class)]
    return [field.name for field in msgspec.structs.fields(settings_class)]


def _plain(value: Any) -> Any:
    """Paths, models and NumPy values from Python callers, as a config would state them."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, NoiseModel):
        return model_to_table(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return int(value)  # People write counts as 1e6, and every float key takes an integer.
    return value.tolist() if hasattr(value, "tolist") else value


def _fold_into_model(given: dict[str, Any], known: set[str], folder: Path) -> None:
    """Turn the keys that only the model knows, and the files it names, into one `model` table."""
    of_block = known - {"model", *KINDS[DEFAULT_KIND].parameter_names()}
    model = resolve_model(given, folder=folder, other_names=of_block)
    # Anything else stays as it was written, since a checkpoint knows its block by the settings.
    if (extra := given.keys() - known) or model.children:
        given["model"] = model_to_table(model)
        for key in extra:
            del given[key]


def _scheduled_change(entry: dict[str, Any], folder: Path) -> dict[str, Any]:
    params = dict(entry)
    at = params.pop("at", None)
    if type(at) is not int:
        raise InputError("each entry of 'schedule' needs 'at', a whole sample index")
    if isinstance(params.get("params"), dict):
        params |= params.pop("params")
    return {"at": at, "params": with_models_read(params, folder)}


def _located(target: Any, folder: Path) -> Any:
    if isinstance(target, tuple):
        return tuple(_located(item, folder) for item in target)
    if target is None or target == "-" or is_address(target):
        return target
    return os.path.join(folder, os.path.expanduser(target)).removeprefix("./") or target


def _check_connections(spec: BlockSpec, block_class: type[Block]) -> None:
    if block_class.takes_input != (spec.input is not None):
        problem = "needs an 'input' or a 'from'" if block_class.takes_input else "takes no input"
        raise InputError(f"a block of type {spec.type!r} {problem}")
    if spec.input and is_address(spec.input):
        parse_address(spec.input, sending=False)
    for target in filter(is_address, spec.output):
        parse_address(target, sending=True)
    if (spec.publish or spec.display == "table") and not block_class.publishes_estimates:
        raise InputError("'publish' and a table 'display' are for blocks that make estimates")
    if spec.publish and parse_address(spec.publish, sending=True).raw:
        raise InputError("estimates cannot be published on a raw wire")
    if spec.display and "-" in spec.output:
        raise InputError("standard output cannot carry both samples and the display")
    if spec.realtime and not spec.rate and not spec.input:
        raise InputError("pacing to real time needs a sample rate; give --rate")
    if spec.restart and not spec.checkpoint:
        raise InputError("'restart' needs a 'checkpoint' to restart from")
    if spec.control:
        exposed = not is_loopback(check_endpoint(spec.control, bind=True))
        if exposed and not spec.keys and not spec.insecure:
            raise InputError(
                f"anyone who can reach {spec.control} could control this block; "
                "give --key and --allow, or accept that with --insecure"
            )
    files = [
        os.path.realpath(target)
        for target in (spec.input, *spec.output, spec.checkpoint, spec.log)
        if target and target != "-" and not is_address(target)
    ]
    if repeated := next((file for file in files if files.count(file) > 1), None):
        raise InputError(f"{repeated} is named twice; each file needs a name of its own")
