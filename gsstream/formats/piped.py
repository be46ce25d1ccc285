"""What arrives on a pipe: bare samples, or a file that its first bytes give away."""

import io
import logging
import re
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from gsstream.formats.catalogue import Format, by_content
from gsstream.formats.datatypes import Datatype
from gsstream.formats.plausibility import JUDGED_BYTES, warn_if_implausible
from gsstream.formats.recording.binary import Extents
from gsstream.formats.recording.reading import ENDLESS, FileReader, naming
from gsstream.formats.recording.source import HEAD_BYTES, InputFile
from gsstream.streams import Reader, ReadOptions

logger = logging.getLogger(__name__)

_TELLING_BYTES = 512  # They hold every magic number, that of tar being the furthest in.
_LINES = re.compile(rb"[\t\r -~]{4,}\n[\t\r\n -~]*")  # too few as yet to show a table
_COPIED_BYTES = 1 << 20  # at a time


class Inlet:
    """The bytes of a pipe, which is called `name` and is expected to hold bare `datatype`.

    `receive(size)` waits for 1 to `size` bytes, and gives none at the end. `ready()` waits a
    moment, and tells whether `receive` would return at once.
    """

    def __init__(
        self,
        name: str,
        receive: Callable[[int], bytes],
        ready: Callable[[], bool],
        options: ReadOptions,
        datatype: Datatype,
    ) -> None:
        self._path, self._receive, self._ready = Path(name), receive, ready
        self._options, self._datatype = options, datatype
        self._head = b""  # received, and not yet passed on
        self._ended = self._recognised = False
        self._container: Reader | None = None
        self._unjudged: bytes | None = b""

    def container(self) -> Reader | None:
        """The reader of the file that the pipe holds; None if it holds bare samples."""
        if not self._recognised:
            # A peer in lock-step sends a few samples and awaits the answer, so do not insist.
            while len(self._head) < _TELLING_BYTES and not self._ended:
                if self._head and not (_LINES.fullmatch(self._head) or self._ready()):
                    break
                self._receive_head()
            if by_content(self._head):
                self._container = self._open_container()
            self._recognised = True
        return self._container

    def read(self, size: int) -> bytes:
        """The next 1 to `size` bare bytes, or none at the end."""
        content = self._next(size)
        if self._unjudged is not None:
            self._unjudged += content[:JUDGED_BYTES]
            if len(self._unjudged) >= JUDGED_BYTES or not content:
                self._judge()
        return content

    def close(self) -> None:
        self._judge()
        if self._container:
            self._container.close()

    def _judge(self) -> None:
        if self._unjudged:
            warn_if_implausible(self._path, self._datatype, self._unjudged)
        self._unjudged = None

    def _receive_head(self, size: int = HEAD_BYTES) -> None:
        more = self._receive(size - len(self._head))
        self._head, self._ended = self._head + more, not more

    def _next(self, size: int) -> bytes:
        if len(self._head) < size and not self._ended and (not self._head or self._ready()):
            self._receive_head(size)
        content, self._head = self._head[:size], self._head[size:]
        return content

    def _open_container(self) -> Reader | None:
        while len(self._head) < HEAD_BYTES and not self._ended:
            self._receive_head()
        if not (format := by_content(self._head)):
            return None
        with ExitStack() as resources, naming(self._path):
            samples = format.read(self._source(format, resources))
            format.report_unexpected(self._path, samples, self._datatype)
            return FileReader(self._path, samples, resources, self._options)

    def _source(self, format: Format, resources: ExitStack) -> InputFile:
        head = io.BytesIO(self._head)
        if self._ended or not format.is_read:
            return InputFile(self._path, head, resources, self._options)
        if format.flows and format.flows(self._head):
            return InputFile(self._path, head, resources, self._options, _Flow(self._next))
        logger.info("%s is %s, which is read to its end first", self._path, format.name)
        file = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        while content := self._next(_COPIED_BYTES):
            file.write(content)
        file.seek(0)
        return InputFile(self._path, file, resources, self._options)


class _Flow(Extents):
    """Bytes that can be read only once, in order, and whose end is not known ahead."""

    def __init__(self, receive: Callable[[int], bytes]) -> None:
        self._receive, self.size = receive, ENDLESS
        self._spare = b""

    def read(self, start: int, size: int, unit: int = 1) -> bytes:
        while len(self._spare) < unit and (more := self._receive(size - len(self._spare))):
            self._spare += more
        whole = len(self._spare) - len(self._spare) % unit
        if self._spare and not whole:
            logger.warning("the input ends in a partial sample, which is left out")
        content, self._spare = self._spare[:whole], self._spare[whole:] if whole else b""
        return content
