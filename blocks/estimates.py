"""The base of blocks that report estimates: their table, and the twin that they save or publish."""

import dataclasses
from typing import Any, ClassVar

import msgspec

from gsstream.errors import InputError
from gsstream.monitor.table import EstimateTable
from gsstream.monitor.twin_file import TwinFile
from gsstream.runtime.block import Block, Report
from gsstream.streams import Buffer


class EstimateBlock(Block):
    """Its `Settings` have `save`, and its status has the latest report as `estimate`."""

    publishes_estimates = True
    publishes = "estimate"
    report_table = EstimateTable
    file_settings: ClassVar[tuple[str, ...]] = ("save",)

    _twin_file: TwinFile | None = None
    _twins_requested = False

    @property
    def _twin_path(self) -> str | None:
        return self.settings.save if "save" in self.file_settings else None

    @property
    def twins_wanted(self) -> bool:
        """Whether a twin is saved or published. A stop does not wait for one more fit."""
        wanted = self._twins_requested or self._twin_path or self.publishing
        return bool(wanted) and not self.stopping

    @twins_wanted.setter
    def twins_wanted(self, wanted: bool) -> None:
        self._twins_requested = wanted

    def open_files(self, replace: bool) -> None:
        if self._twin_path:
            self._twin_file = TwinFile(self._twin_path, replace)

    def write_files(self, last: Buffer, reports: list[Report], final: bool) -> None:
        if not self._twin_file:
            return
        if len(last.samples) and not last.rate:
            raise InputError("a twin needs the sample rate, which this stream lacks; give --rate")
        if reports or final:
            self._twin_file.update(self.status().get("estimate") or {})
        if final:
            self._twin_file.conclude()


def as_estimate_block(block_class: type[Block]) -> type[Block]:
    """Give the table and `save` to a block of release 0.2.0 that sets `publishes_estimates`."""
    members: dict[str, Any] = {"file_settings": block_class.file_settings}
    settings: Any = block_class.Settings
    if "save" not in block_class.setting_names():
        members["file_settings"] += ("save",)
        save: Any = [("save", str | None, None)]
        as_dataclass = getattr(settings, "__dataclass_params__", None)
        members["Settings"] = (
            dataclasses.make_dataclass(
                "Settings", save, bases=(settings,), frozen=as_dataclass.frozen
            )
            if as_dataclass
            else msgspec.defstruct("Settings", save, bases=(settings,), kw_only=True)
        )
    return type(block_class.__name__, (block_class, EstimateBlock), members)
