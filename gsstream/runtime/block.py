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

    Only `process` must be written. The runtime calls the other methods in this order:

    1. Once: `expect_rate`, `set_state` on a resume, `expect_output`, `expect_channels`,
       `preview` and `warm_up`.
    2. For each buffer: `observe`, then `process` with `apply` at the sample of each live change,
       then `reports`, and now and then `get_state`.
    3. At the end: `reports(final=True)`, `summary` and `close`.

    `revise`, `status` and `view` are called from other threads while `process` runs, so they must
    not change the block.

    Parameters
    ----------
    settings : Settings
        The block's own keys of the config, checked against the fields of its `Settings`.

    Attributes
    ----------
    takes_input : bool
        False for a source.
    takes_channels : bool
        Whether `process` handles the shape (samples, channels). If not, it only ever sees one
        channel: the runtime makes one instance of the block for each.
    publishes_estimates : bool
        Whether its reports are estimates, which can be shown as a table and published.
    report_columns : tuple of str
        If set, its log is CSV with these keys of each report, instead of JSON Lines.
    live_settings : tuple of str
        Settings that may differ from those of the checkpoint on a resume. One that differs and
        is a live parameter is then applied as a live change.
    reporting, twins_wanted, input_is_live : bool
        Set by the runtime: whether the reports go anywhere; whether a twin is saved or
        published; and whether the input is a socket, a pipe or a file paced to real time.

    Examples
    --------
    >>> class Blanker(Block):
    ...     class Settings(msgspec.Struct, frozen=True):
    ...         threshold: float = 10.0
    ...
    ...     def process(self, samples):
    ...         return samples * (abs(samples) < self.settings.threshold)
    >>> Blanker(Blanker.Settings(threshold=2)).process(np.array([1.0, 5.0])).tolist()
    [1.0, 0.0]
    """

    class Settings(msgspec.Struct, frozen=True, kw_only=True):
        """The block's own keys. A subclass declares them as typed fields."""

    takes_input: ClassVar[bool] = True
    takes_channels: ClassVar[bool] = False
    publishes_estimates: ClassVar[bool] = False
    report_columns: ClassVar[tuple[str, ...]] = ()
    live_settings: ClassVar[tuple[str, ...]] = ()

    reporting = False
    twins_wanted = False
    input_is_live = False

    def __init__(self, settings: Any) -> None:
        self.settings = settings

    @abstractmethod
    def process(self, samples: np.ndarray) -> np.ndarray:
        """Work on the next samples of the stream.

        Parameters
        ----------
        samples : ndarray
            Real or complex floats, which may be read-only and may be empty. A source looks only
            at their length.

        Returns
        -------
        ndarray
            As many samples as came in.
        """

    def expect_rate(self, rate: float | None) -> None:  # noqa: B027
        """Learn the sample rate in Hz, where it is settled before any buffer; or refuse it.

        A socket may tell its rate only with its first buffer, which `observe` sees.

        Parameters
        ----------
        rate : float or None
            The sample rate in Hz, or None if it is not known.
        """

    def expect_channels(self, channels: int) -> None:  # noqa: B027
        """Learn how many channels the stream has, before its first samples; or refuse them.

        Parameters
        ----------
        channels : int
            From 1 to 64.
        """

    def expect_output(self, step: float, full_scale: bool) -> None:  # noqa: B027
        """Learn how one of the outputs stores samples.

        Parameters
        ----------
        step : float
            The size of one integer step as a share of full scale, or 0 for floats.
        full_scale : bool
            Whether ±1 is the full scale, as it is for integers and for WAV.
        """

    def preview(self, recording: Iterable[np.ndarray]) -> None:  # noqa: B027
        """A chance to read all of an input file, in pieces, before it is processed.

        Parameters
        ----------
        recording : iterable of ndarray
            The pieces, in order. They are read only if they are asked for.
        """

    def warm_up(self, dtype: np.dtype) -> None:  # noqa: B027
        """Load whatever would delay the first buffer, which is likely to be of this type.

        Parameters
        ----------
        dtype : numpy.dtype
            Real or complex floats.
        """

    def observe(self, buffer: Buffer) -> None:  # noqa: B027
        """Learn the index, rate and gap of the buffer whose samples come next.

        Parameters
        ----------
        buffer : Buffer
            Its `index`, `rate`, `lost` and `restart` tell where the samples belong.
        """

    def parameters(self) -> dict[str, Any]:
        """The parameters that may change while the block runs, as plain values by name."""
        return {}

    def revise(self, parameters: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
        """Check a live change, which `apply` must then be able to make.

        Parameters
        ----------
        parameters : mapping
            All live parameters, as they will be just before the change.
        update : mapping
            What the user set.

        Returns
        -------
        dict
            All live parameters after the change.

        Raises
        ------
        InputError
            To refuse the change. Its text is the reply to the user.
        """
        check_keys(update, parameters, "parameter")
        return {**parameters, **update}

    def apply(self, parameters: Mapping[str, Any]) -> None:  # noqa: B027
        """Use a result of `revise` from the next sample on.

        Parameters
        ----------
        parameters : mapping
            All live parameters.
        """

    def origin(self) -> Mapping[str, Any] | None:
        """How the next samples are made (`model`, `seed`); None passes on what the input says."""
        return None

    def reports(self, final: bool = False) -> list[dict[str, Any]]:
        """What there is to log or publish since the last call.

        It is called after each buffer, about ten times a second while no input arrives, and with
        `final` at the end of the stream.

        Parameters
        ----------
        final : bool
            Whether this is the last call.
        """
        return []

    def status(self) -> dict[str, Any]:
        """Counters of the block's own, which `ctl get` and the metrics show."""
        return {}

    def view(self) -> dict[str, Any]:
        """What the dashboard may draw."""
        return {}

    def summary(self) -> str:
        """What the block adds to the closing line."""
        return ""

    def get_state(self) -> dict[str, Any]:
        """All that a checkpoint must hold, as plain values and arrays."""
        return {"parameters": self.parameters()}

    def set_state(self, state: dict[str, Any]) -> None:
        """Go on from a result of `get_state`.

        Parameters
        ----------
        state : dict
            A result of `get_state`.
        """
        self.apply(state["parameters"])

    def close(self) -> None:  # noqa: B027
        """Release what the block holds, such as threads, however the run has ended."""


BLOCKS: Registry[type[Block]] = Registry("block type", "gsstream.blocks", {})
