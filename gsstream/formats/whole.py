"""A whole recording as one array, for programs."""

import logging
import os

import numpy as np
from numpy.typing import ArrayLike

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype, as_floats
from gsstream.formats.files import open_file_reader, open_file_writer
from gsstream.quantities import as_count, as_start
from gsstream.streams import DEFAULT_BUFFER, MAX_CHANNELS, Buffer, ReadOptions, WriteOptions
from gsstream.validation import positive_number

logger = logging.getLogger(__name__)

_PIECE = 8 * DEFAULT_BUFFER  # samples converted at a time, which bounds the extra memory


def read_recording(
    path: str | os.PathLike[str],
    *,
    channel: int | str | None = None,
    start: int | str = 0,
    samples: int | None = None,
    rate: float | None = None,
    format: str | None = None,
    channels: int | None = None,
    iq: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    time: str | None = None,
) -> tuple[np.ndarray, float | None]:
    """Read a recording of any format that the commands read.

    Parameters
    ----------
    path : str or path
        The file. Its first bytes, or else its name, show its format. The files of a folder or a
        pattern, and the parts of a rotated output, are one recording.
    channel : int or str, optional
        A number from 0, the name of a column or a variable, or "all". Without it, the first.
    start : int or str, optional
        How many samples to pass over; or a time such as "10s", a time of day or a date, in UTC.
    samples : int, optional
        The most samples to read.
    rate : float, optional
        The sample rate in hertz. It overrides the file's.
    format : str, optional
        The datatype of a raw file whose name does not show it, such as "ci16_le".
    channels : int, optional
        How many channels are interleaved in a raw file.
    iq : bool, optional
        The channel and the next one are I and Q.
    decimal : {".", ","}, optional
        The decimal mark of a table.
    encoding : str, optional
        The encoding of a table that has no byte-order mark.
    time : str, optional
        The UTC time of the first sample, in ISO 8601. It overrides the file's.

    Returns
    -------
    samples : ndarray
        Floats, real or complex, of shape (samples,), or (samples, channels) for several channels.
        Integers come as fractions of full scale. The samples on either side of a gap are joined,
        and a warning is logged.
    rate : float or None
        The sample rate in hertz, if it is known.

    Raises
    ------
    InputError
        If the file is missing or damaged, is of a format that is not read, or needs an argument.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_recording(f"{folder}/x.wav", [0.5, -0.25, 3.0], rate=8000)
    ...     read_recording(f"{folder}/x.wav", start=1)
    (array([-0.25,  3.  ]), 8000.0)
    """
    begin = as_start("start", start)
    limit = None if samples is None else as_count("samples", samples)
    options = ReadOptions(
        format=format,
        rate=rate,
        channel=None if channel is None else str(channel),
        iq=iq,
        decimal=decimal,
        encoding=encoding,
        time=time,
        channels=None if channels is None else as_count("channels", channels, 1),
    )
    with open_file_reader(path, options) as reader:
        length = (reader.length or 0) - reader.skip(reader.position_of("start", begin))
        length = length if limit is None else min(length, limit)
        width = () if reader.channels == 1 else (reader.channels or 1,)
        whole = np.empty((0, *width), Datatype.parse(reader.format or "rf64").dtype)
        position = gaps = 0
        while position < length and (buffer := reader.read(min(_PIECE, length - position))):
            if not position:
                whole = np.empty((length, *width), buffer.samples.dtype)
            elif buffer.lost or buffer.restart:
                gaps += 1
            whole[position : position + len(buffer.samples)] = buffer.samples
            position += len(buffer.samples)
    if gaps:
        logger.warning("%s has gaps, %d in all; the samples on either side are joined", path, gaps)
    return whole[:position], reader.rate


def write_recording(
    path: str | os.PathLike[str],
    samples: ArrayLike,
    rate: float | None = None,
    *,
    format: str | None = None,
    force: bool = False,
) -> None:
    """Write samples as a SigMF, WAV, NPY, MATLAB or raw file.

    Parameters
    ----------
    path : str or path
        The file. Its extension chooses the format: `.sigmf-meta`, `.wav`, `.npy`, `.mat`, or a
        raw type such as `.cf32`.
    samples : array_like
        Real or complex, of shape (samples,), or (samples, channels) for up to 64 channels.
        Integers of up to 32 bits are fractions of their full scale, as they are in a file.
    rate : float, optional
        The sample rate in hertz. NPY and raw files do not store it.
    format : str, optional
        The datatype to store, such as "ci16_le"; without it, that of the extension or of the
        samples. A warning is logged if it cannot hold some of them.
    force : bool, optional
        An existing file may be replaced.

    Raises
    ------
    InputError
        If the samples are not numbers of such a shape, the format cannot hold their type, or the
        file exists or cannot be made.
    OSError
        If the disk is full. The file then holds the samples that fitted.
    """
    values = np.asarray(samples)
    if values.dtype.kind not in "biufc":
        raise InputError(f"samples must be numbers, not {values.dtype}")
    if not (values.ndim == 1 or (values.ndim == 2 and 1 <= values.shape[1] <= MAX_CHANNELS)):
        raise InputError(
            f"samples must have the shape (samples,), or (samples, channels) with 1 to "
            f"{MAX_CHANNELS} channels, not {values.shape}"
        )
    rate = None if rate is None else positive_number("rate", rate)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    with open_file_writer(path, WriteOptions(format=format, force=force)) as writer:
        for start in range(0, max(1, len(values)), _PIECE):
            writer.write(Buffer(as_floats(values[start : start + _PIECE]), start, rate))
    if writer.clipped:
        logger.warning(
            "%s: %d samples did not fit its datatype, and were clipped", path, writer.clipped
        )
