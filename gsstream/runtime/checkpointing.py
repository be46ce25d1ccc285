"""When a block's checkpoint is written, and whether one found on disk belongs to it."""

import os
import time
from typing import Any

import msgspec

from gsstream.errors import InputError
from gsstream.formats.storage import checkpoints
from gsstream.runtime.block import Block
from gsstream.runtime.compatibility import with_present_presets
from gsstream.runtime.schedule import Record, Schedule
from gsstream.runtime.spec import BlockSpec
from gsstream.transport.address import is_url

_KIND = "block"
# Addresses, pacing and buffer sizes may change between runs; these would change the samples.
_DECISIVE = (
    *("type", "format", "input_format", "output_format", "rate", "channel", "iq", "decimal"),
    *("encoding", "rotate_bytes", "rotate_seconds", "samples", "schedule", "channels"),
)


class Checkpointer:
    """Holds a snapshot taken between two buffers, and every change accepted since."""

    def __init__(self, spec: BlockSpec) -> None:
        self._path = spec.checkpoint
        self._settings = _fingerprint(spec)
        self._interval = spec.checkpoint_seconds
        self._next_save = 0.0
        self._block_class = spec.block_class
        self._different: list[str] = []

    def load(self) -> dict[str, Any] | None:
        """The snapshot, with its `changes`; None if there is nothing to resume."""
        if self._path is None or not os.path.exists(self._path):
            return None
        may_differ = ("log", *self._block_class.live_settings)
        defaults = _defaults(self._block_class.Settings)
        content, self._different = checkpoints.read(
            self._path, _KIND, self._settings, may_differ, defaults, with_present_presets
        )
        snapshot = {**checkpoints.unpack(content["snapshot"]), "changes": content["changes"]}
        return snapshot | {"log": {}} if "log" in self._different else snapshot

    def changed_parameters(self, block: Block) -> dict[str, Any]:
        """The live parameters that are now stated otherwise than for the loaded checkpoint."""
        live = block.parameters()
        return {key: getattr(block.settings, key) for key in self._different if key in live}

    @property
    def enabled(self) -> bool:
        return self._path is not None

    @property
    def due(self) -> bool:
        return self.enabled and time.monotonic() >= self._next_save

    def save(self, state: dict[str, Any], schedule: Schedule) -> None:
        path, snapshot = self._path, checkpoints.pack(state)
        assert path is not None
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise InputError(f"{path}: the folder does not exist")

        def store(changes: list[Record]) -> None:
            content = {"snapshot": snapshot, "changes": changes}
            checkpoints.write(path, _KIND, self._settings, content)

        schedule.store_with(store)
        self._next_save = time.monotonic() + self._interval


def _defaults(settings_class: type) -> dict[str, Any]:
    """Stating one of these changes nothing, and a later release may state one that is new."""
    fields = msgspec.inspect.type_info(settings_class).fields  # type: ignore[attr-defined]
    plain = bool | int | float | str
    return {field.name: field.default for field in fields if isinstance(field.default, plain)}


def _fingerprint(spec: BlockSpec) -> dict[str, Any]:
    def label(target: str | None) -> str | None:
        return target and ("a socket" if is_url(target) else os.path.basename(target))

    hidden = spec.settings.keys() & {*_DECISIVE, "start", "loop"}
    return {
        **{key: getattr(spec, key) for key in _DECISIVE},
        "start": spec.start or None,
        "loop": spec.loop or None,  # None equals the key's absence from an older checkpoint
        **{key: value for key, value in spec.settings.items() if key not in spec.own_files},
        # The keys of every block that a setting of the same name has just replaced.
        **{f"stream {key}": getattr(spec, key) or None for key in hidden},
        "input": label(spec.input),
        "output": [label(target) for target in spec.streams_written],
        "log": label(spec.log),
    }
