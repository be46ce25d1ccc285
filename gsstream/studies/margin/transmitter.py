"""Runs a user's command that makes the signal afresh for each run."""

import os
from dataclasses import dataclass
from pathlib import Path

from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader
from gsstream.streams import Reader, ReadOptions
from gsstream.studies.margin.power import transmitter_seed
from gsstream.studies.margin.receiver import samples_file
from gsstream.studies.margin.shell import PLACEHOLDER, last_words, run_command
from gsstream.studies.margin.signal_file import StoredSignal

SEED = "{seed}"


@dataclass(frozen=True)
class Transmitter:
    """A shell command that writes a signal to {}, or else to standard output.

    `suffix` and `reading` say how its file is read, and `clean` is the file on its standard input.
    """

    command: str
    suffix: str
    reading: ReadOptions
    clean: str | None = None

    def __post_init__(self) -> None:
        if SEED not in self.command:
            raise InputError(f"--transmitter must hold {SEED}, from which each run's signal comes")

    def path_in(self, scratch: Path) -> Path:
        return scratch / f"sent{self.suffix}"

    def open(self, seed: int, scratch: Path, folder: str | None, timeout: float) -> Reader:
        """Run it in `folder`, and open the file that it has written in `scratch`."""
        path, command = (
            self.path_in(scratch),
            self.command.replace(SEED, str(transmitter_seed(seed))),
        )
        run = "transmitter", command, path, folder, timeout
        path.unlink(missing_ok=True)
        if PLACEHOLDER in command:
            said = run_command(*run, stdin=self.clean or os.devnull)
        else:
            with open(samples_file(path), "wb") as file:
                said = run_command(*run, stdin=self.clean or os.devnull, stdout=file)
        if not (os.path.isfile(written := samples_file(path)) and os.path.getsize(written)):
            place = PLACEHOLDER if PLACEHOLDER in command else "standard output, and has no {}"
            raise InputError(f"the transmitter wrote nothing to {place}; {last_words(said)}")
        try:
            return open_file_reader(path, self.reading)
        except InputError as error:
            raise InputError(f"the transmitter's signal cannot be read: {error}") from None

    def send(self, seed: int, scratch: Path, folder: str | None, timeout: float) -> StoredSignal:
        with self.open(seed, scratch, folder, timeout) as reader:
            return StoredSignal.of(reader, scratch / "sent-samples")

    @staticmethod
    def check_alike(sent: StoredSignal, first: StoredSignal) -> None:
        """Its length may differ, but the receiver and the noise are set up for the rest."""
        for name in ("dtype", "channels", "rate"):
            if (found := getattr(sent, name)) != (wanted := getattr(first, name)):
                raise InputError(f"the transmitter's signal has the {name} {found}, not {wanted}")
