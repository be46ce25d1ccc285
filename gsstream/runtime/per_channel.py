"""Runs a block that was written for one channel on a stream of any number."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gsstream.errors import InputError
from gsstream.runtime.block import Block, Report
from gsstream.streams import Buffer

_SET_BY_RUNTIME = ("reporting", "publishing", "input_is_live", "stopping")


class PerChannel(Block):
    """One instance of the block for each channel. With one channel, it is just that block.

    Live changes go to every instance. With several, each report gains `channel`, and the status
    is that of the first instance, with all of them under `per_channel`.
    The first writes the files.
    """

    takes_channels = True

    def __init__(self, first: Block, make: Callable[[], Block]) -> None:
        super().__init__(first.settings)
        self._blocks, self._make = [first], make
        self._preparations: list[Callable[[Block], None]] = []  # for instances yet to be made
        vars(self).update(report_table=first.report_table, publishes=first.publishes)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SET_BY_RUNTIME:
            self._prepare(lambda block: setattr(block, name, value))
        super().__setattr__(name, value)

    @property
    def delay(self) -> int:  # type: ignore[override]
        return self._blocks[0].delay

    @property
    def report_columns(self) -> tuple[str, ...]:  # type: ignore[override]
        columns = self._blocks[0].report_columns
        return (*columns, "channel") if columns and len(self._blocks) > 1 else columns

    def _prepare(self, step: Callable[[Block], None]) -> None:
        self._preparations.append(step)
        for block in self._blocks:
            step(block)

    def expect_rate(self, rate: float | None) -> None:
        self._prepare(lambda block: block.expect_rate(rate))

    def expect_output(self, step: float, full_scale: bool) -> None:
        self._prepare(lambda block: block.expect_output(step, full_scale))

    def expect_channels(self, channels: int) -> None:
        if channels > len(self._blocks) and self.reporting and self.report_columns:
            raise InputError(
                f"the stream has {channels} channels, which a CSV log must know ahead; "
                f"give channels = {channels}"
            )
        while len(self._blocks) < channels:
            block = self._make()
            for step in self._preparations:
                step(block)
            self._blocks.append(block)

    def preview_each(self, read: Callable[[], Iterable[np.ndarray]]) -> None:
        """`preview` for each instance, which may each read the whole input."""

        def column(channel: int) -> Iterable[np.ndarray]:
            yield from (self._column(piece, channel) for piece in read())

        for channel, block in enumerate(self._blocks):
            block.preview(column(channel))

    def warm_up(self, dtype: np.dtype) -> None:
        self._prepare(lambda block: block.warm_up(dtype))

    @staticmethod
    def _column(samples: np.ndarray, channel: int) -> np.ndarray:
        return samples if samples.ndim == 1 else np.ascontiguousarray(samples[:, channel])

    def observe(self, buffer: Buffer) -> None:
        if buffer.samples.ndim == 1:
            self._blocks[0].observe(buffer)
            return
        for channel, block in enumerate(self._blocks):
            block.observe(replace(buffer, samples=self._column(buffer.samples, channel)))

    def process(self, samples: np.ndarray) -> np.ndarray:
        return self._by_channel([block.process for block in self._blocks], samples)

    def flush(self, zeros: np.ndarray) -> np.ndarray:
        return self._by_channel([block.flush for block in self._blocks], zeros)

    def _by_channel(
        self, steps: list[Callable[..., np.ndarray]], samples: np.ndarray
    ) -> np.ndarray:
        if samples.ndim == 1:
            return steps[0](samples)
        return np.stack([step(self._column(samples, k)) for k, step in enumerate(steps)], axis=1)

    def parameters(self) -> dict[str, Any]:
        return self._blocks[0].parameters()

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        return self._blocks[0].revise(parameters, update)

    def apply(self, parameters: Mapping[str, Any]) -> None:
        for block in self._blocks:
            block.apply(parameters)

    def origin(self) -> Mapping[str, Any] | None:
        return self._blocks[0].origin()

    def reports(self, final: bool = False) -> list[Report]:
        if len(self._blocks) == 1:
            return self._blocks[0].reports(final)
        return [
            {**report, "channel": channel}
            for channel, block in enumerate(self._blocks)
            for report in block.reports(final)
        ]

    def open_files(self, replace: bool) -> None:
        self._blocks[0].open_files(replace)

    def write_files(self, last: Buffer, reports: list[Report], final: bool) -> None:
        self._blocks[0].write_files(last, reports, final)

    def status(self) -> dict[str, Any]:
        each = [block.status() for block in self._blocks]
        return {**each[0], "per_channel": each} if len(each) > 1 and any(each) else each[0]

    def view(self) -> dict[str, Any]:
        return self._blocks[0].view()

    def summary(self) -> str:
        return "; ".join(filter(None, (block.summary() for block in self._blocks)))

    def get_state(self) -> dict[str, Any]:
        states = [block.get_state() for block in self._blocks]
        return {"state of each channel": states} if len(states) > 1 else states[0]

    def set_state(self, state: dict[str, Any]) -> None:
        states = state.get("state of each channel", [state])
        self.expect_channels(len(states))
        for block, own in zip(self._blocks, states, strict=False):
            block.set_state(own)

    def close(self) -> None:
        for block in self._blocks:
            block.close()
