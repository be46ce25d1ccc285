"""What a block is, and how the runtime finds one."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Protocol

import msgspec
import numpy as np

from gsstream.plugins import Registry
from gsstream.streams import Buffer
from gsstream.validation import check_keys

Report = dict[str, Any]


class ReportTable(Protocol):
    """Prints a block's reports for people: a row for each, and a conclusion at the end."""

    def add_row(self, report: Report) -> None: ...

    def conclude(self) -> None: ...


class Block(ABC):
    """Frozen settings, explicit state, and a `process` on arrays. The runtime carries its samples.

    Only `process` must be written. The runtime calls the other methods in this order:

    1. Once: `expect_rate`, `set_state` on a resume, `expect_channels`, `expect_output`,
       `open_files`, `preview` and `warm_up`.
    2. For each buffer: `observe`, then `process` with `apply` at the sample of each live change,
       then `reports` and `write_files`, and now and then `get_state`.
    3. At the end: `flush`, `reports` and `write_files` with `final`, `summary` and `close`.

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
    delay : int
        The samples by which the output of `process` lags its input. The runtime drops so many at
        the start and flushes them at each gap and at the end, so every sample keeps its index,
        and `apply` comes just before the sample of a change is returned. It may depend on the
        settings and the rate, but not on a live parameter.
    takes_model : bool
        Whether its `Settings` derive from `NoiseSettings`. The parameters of any kind of model are
        then keys of the block too.
    takes_antenna : bool
        Whether its `Settings` have `antenna`, `antennas` and `seed`, which the runtime fills in
        when the block has several inputs.
    file_settings : tuple of str
        Settings that name a file which the block writes itself, in `write_files`. The runtime
        counts the path from the config's folder, locks it, and refuses it if it is an input. It
        may differ on a resume.
    side_output : str, optional
        One of `file_settings` that names a second stream, with a real number for each sample. The
        runtime writes it like an output, from `side_samples`. The block must take channels.
    report_table : class, optional
        Shows the reports for `display = "table"`. It has `add_row(report)` and `conclude()`.
    publishes : str, optional
        The `type` of the wire messages in which `publish` sends its reports.
    follows : (str, str), optional
        For `mirror`: a key of another block's published reports, and the live parameter that is
        set to each new value of that key.
    expects_endless_input : bool
        Whether it watches a live input that should not end. The runtime then says what ended it,
        and fails if a receiver has hung up.
    input_format : str or None
        Set by the runtime: the SigMF datatype in which the input was stored, if it tells.
    report_columns : tuple of str
        If set, its log is CSV with these keys of each report, instead of JSON Lines.
    live_settings : tuple of str
        Settings that may differ from those of the checkpoint on a resume. One that differs and
        is a live parameter is then applied as a live change.
    reporting, publishing, input_is_live, stopping : bool
        Set by the runtime: whether the reports go anywhere; whether they go to a socket; whether
        the input is a socket, a pipe or a file paced to real time; and, for the final reports,
        whether the block was told to stop.
    publishes_estimates, twins_wanted : bool
        A block that sets the first takes the estimator's `publish`, `save` and table. The second
        then tells it whether a twin is saved or published.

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
    takes_model: ClassVar[bool] = False
    takes_antenna: ClassVar[bool] = False
    file_settings: ClassVar[tuple[str, ...]] = ()
    side_output: ClassVar[str | None] = None
    live_settings: ClassVar[tuple[str, ...]] = ()
    report_columns: ClassVar[tuple[str, ...]] = ()
    report_table: ClassVar[type[ReportTable] | None] = None
    publishes: ClassVar[str | None] = None
    follows: ClassVar[tuple[str, str] | None] = None
    publishes_estimates: ClassVar[bool] = False
    expects_endless_input: ClassVar[bool] = False

    delay = 0
    input_format: str | None = None
    reporting = publishing = input_is_live = stopping = twins_wanted = False

    def __init__(self, settings: Any) -> None:
        self.settings = settings

    @classmethod
    def setting_names(cls) -> list[str]:
        """The fields of its `Settings`, which may be a msgspec struct or a dataclass."""
        settings: Any = cls.Settings
        if dataclasses.is_dataclass(settings):
            return [field.name for field in dataclasses.fields(settings)]
        return list(settings.__struct_fields__)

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

    def flush(self, zeros: np.ndarray) -> np.ndarray:
        """Like `process`, for the `delay` zeros that push out the samples before a gap or the end.

        They may come in several calls. Override it if the block must not learn from them.
        """
        return self.process(zeros)

    def side_samples(self, count: int) -> np.ndarray:
        """The values for `side_output` that go with the last `count` samples that were returned."""
        raise NotImplementedError

    def expect_rate(self, rate: float | None) -> None:  # noqa: B027
        """Learn the sample rate in Hz, or None, if it is settled before any buffer; or refuse it.

        A socket may tell its rate only with its first buffer, which `observe` sees.
        """

    def expect_channels(self, channels: int) -> None:  # noqa: B027
        """Learn the number of channels, from 1 to 64, before the first samples; or refuse it."""

    def expect_output(self, step: float, full_scale: bool) -> None:  # noqa: B027
        """Learn how one of the outputs stores samples.

        `step` is one integer step as a share of full scale, or 0 for floats. `full_scale` says
        whether ±1 is the full scale, as it is for integers and for WAV.
        """

    def preview(self, recording: Iterable[np.ndarray]) -> None:  # noqa: B027
        """See all of an input file before it is processed. Its pieces are read only on demand."""

    def warm_up(self, dtype: np.dtype) -> None:  # noqa: B027
        """Load whatever would hold up the first buffer, which is likely to be of this type."""

    def observe(self, buffer: Buffer) -> None:  # noqa: B027
        """Learn the `index`, `rate`, `lost` and `restart` of the buffer whose samples come next."""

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
        """Use a result of `revise`, which has all live parameters, from the next sample on."""

    def origin(self) -> Mapping[str, Any] | None:
        """How the next samples are made (`model`, `seed`); None passes on what the input says."""
        return None

    def reports(self, final: bool = False) -> list[Report]:
        """What there is to log or publish since the last call.

        It is called after each buffer, about ten times a second while no input arrives, and with
        `final` at the end of the stream.
        """
        return []

    def open_files(self, replace: bool) -> None:  # noqa: B027
        """Open the files of `file_settings`. `replace` is true on `force`, `append` or a resume."""

    def write_files(self, last: Buffer, reports: list[Report], final: bool) -> None:  # noqa: B027
        """Update those files, once `reports` are delivered. `last` is the latest output."""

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
        """Go on from a result of `get_state`."""
        self.apply(state["parameters"])

    def close(self) -> None:  # noqa: B027
        """Release what the block holds, such as threads, however the run has ended."""


BLOCKS: Registry[type[Block]] = Registry("block type", "gsstream.blocks", {})
