"""A long stream with gaps and changes, and a process that records it until it is killed."""

import json
import sys
from pathlib import Path

import numpy as np

from gsstream.formats.files import open_file_writer
from gsstream.formats.storage.atomic import write_atomically
from gsstream.streams import Buffer, WriteOptions

SIZE = 1001


def samples_at(start, count):
    return ((np.arange(start, start + count) % 251 - 125) / 128).astype("float32")


def buffer(number):
    index = number * SIZE + 5 * (number // 3)
    lost = 5 if number and number % 3 == 0 else 0
    change = {"at": index + SIZE // 2, "params": {"rho": 1 / (number + 1)}}
    origin = {"model": {"alpha": 1.2}, "seed": 7}
    samples = samples_at(number * SIZE, SIZE)
    return Buffer(samples, index, 8000.0, lost, changes=(change,), origin=origin)


def record(path, checkpoint, count, options, progress=lambda number: None):
    saved = json.loads(checkpoint.read_text()) if checkpoint.exists() else {"number": 0}
    with open_file_writer(path, WriteOptions(**options), saved.get("writer")) as writer:
        for number in range(saved["number"], count):
            if number % 50 == 0:
                state = {"number": number, "writer": writer.checkpoint()}
                write_atomically(checkpoint, json.dumps(state).encode())
            writer.write(buffer(number))
            progress(number)


if __name__ == "__main__":
    path, checkpoint, count, options = sys.argv[1:]

    def report(number):
        print(number, flush=True)
        if number == int(count) - 1:
            sys.stdin.read()  # never finish before the kill

    record(Path(path), Path(checkpoint), int(count), json.loads(options), report)
