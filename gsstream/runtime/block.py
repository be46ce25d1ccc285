"""What a block is, and how the runtime finds one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import msgspec
import numpy as np

from gsstream.plugins import Registry
from gsstream.streams import Buffer
from gsstream.validation import check_keys


class Block(ABC):
    """Frozen settings, explicit state, and a `process` on arrays. It knows no socket or file.

    Only `process` must be written. `revise`, `status` and `view` are called from the control
    thread while `process` runs, so they must not change the block.
    """

    class Settings(msgspec.Struct, frozen=True, kw_only=True):
        pass

    takes_input: ClassVar[bool] = True
    takes_channels: ClassVar[bool] = False  # whether it handles the shape (samples, channels)
    publishes_estimates: ClassVar[bool] = False
    report_columns: ClassVar[tuple[str, ...]] = ()  # if set, the log is CSV instead of JSON Lines

    reporting = False  # set by the runtime when the reports go somewhere
    input_is_live = False  # set by the runtime: a socket, a pipe, or a file paced to real time

    def __init__(self, settings: Any) -> None:
        self.settings = settings

    @abstractmethod
    def process(self, samples: np.ndarray) -> np.ndarray:
        """As many samples out as came in. A source looks only at the length of `samples`."""

    def expect_rate(self, rate: float | None) -> None:  # noqa: B027
        """Learn the sample rate, where it is settled before any buffer; or refuse it."""

    def expect_channels(self, channels: int) -> None:  # noqa: B027
        """Learn how many channels the input has, before its first buffer; or refuse them."""

    def on_idle(self, seconds: float) -> None:  # noqa: B027
        """Called about ten times a second while no input arrives, with how long that has been."""

    def warm_up(self, dtype: np.dtype) -> None:  # noqa: B027
        """Load whatever would delay the first buffer, which is likely to be of this type."""

    def preview(self, recording: Iterable[np.ndarray]) -> None:  # noqa: B027
        """A chance to read all of an input file before it is processed."""

    def observe(self, buffer: Buffer) -> None:  # noqa: B027
        """Learn the index, rate and gap of the buffer whose samples come next."""

    def parameters(self) -> dict[str, Any]:
        """The parameters that may change while the block runs."""
        return {}

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        """All parameters as they are after `update`, or an InputError."""
        check_keys(update, parameters, "parameter")
        return {**parameters, **update}

    def apply(self, parameters: Mapping[str, Any]) -> None:  # noqa: B027
        """Use a result of `revise` from the next sample on."""

    def origin(self) -> Mapping[str, Any] | None:
        """How the next samples are made; None passes on what the input says."""
        return None

    def reports(self, final: bool = False) -> list[dict[str, Any]]:
        """What there is to log or publish since the last call."""
        return []

    def status(self) -> dict[str, Any]:
        """Counters of the block's own."""
        return {}

    def view(self) -> dict[str, Any]:
        """What the dashboard may draw."""
        return {}

    def get_state(self) -> dict[str, Any]:
        """All that a checkpoint must hold, as plain values and arrays."""
        return {"parameters": self.parameters()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.apply(state["parameters"])


BLOCKS: Registry[type[Block]] = Registry("block type", "gsstream.blocks", {})
