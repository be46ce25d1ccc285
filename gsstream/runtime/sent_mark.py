"""How far a block's stream has got, kept beside its checkpoint.

A block that resumes makes the samples since its checkpoint again, and its receiver drops them as
repeats. They must be the same samples, so no new change may fall among them.
"""

import contextlib
from pathlib import Path

from gsstream.formats.storage.atomic import hidden_beside

_BYTES = 8


class SentMark:
    """One index, written in place before each buffer. It costs no sync, and outlives a kill."""

    def __init__(self, checkpoint: str, *, resuming: bool) -> None:
        self._path = hidden_beside(Path(checkpoint), ".sent")
        self.earlier = 0  # as the last run left it
        if resuming:
            with contextlib.suppress(FileNotFoundError):
                self.earlier = int.from_bytes(self._path.read_bytes()[:_BYTES], "little") % 2**63
        self._path.touch()
        self._file = self._path.open("r+b", buffering=0)
        self.move_to(self.earlier)

    def move_to(self, index: int) -> None:
        self._file.seek(0)
        self._file.write(index.to_bytes(_BYTES, "little"))
        self._index = index

    def close(self, checkpointed: int) -> None:
        """The file stays only if samples have gone out past the index `checkpointed`."""
        self._file.close()
        if self._index <= checkpointed:
            self._path.unlink(missing_ok=True)
