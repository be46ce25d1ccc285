"""Memory and CPU time for a folder of many small WAV files, beside soundfile reading each.

python -m benchmarks.folders [FILES]
"""

import io
import resource
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import soundfile

from gsstream.formats.files import open_file_reader
from gsstream.streams import ReadOptions

RATE, FIRST = 100, 1_772_366_400


def measure(count: int) -> None:
    content = io.BytesIO()
    soundfile.write(content, np.random.default_rng(0).normal(0, 0.1, RATE), RATE, format="WAV")
    with tempfile.TemporaryDirectory() as folder:

        def path(second: int) -> Path:
            return Path(folder, f"{datetime.fromtimestamp(FIRST + second, UTC):%Y%m%d_%H%M%S}.wav")

        for second in range(count):
            path(second).write_bytes(content.getvalue())
        began = time.process_time()
        with open_file_reader(folder, ReadOptions()) as reader:
            listed = time.process_time()
            assert sum(len(buffer.samples) + buffer.lost for buffer in reader) == count * RATE
        ended = time.process_time()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        for second in range(count):
            soundfile.read(path(second))
        ratio = (ended - began) / (time.process_time() - ended)
    print(
        f"{count:,} files: {peak:.0f} MiB, {listed - began:.1f} s to the first sample, "
        f"{ended - began:.1f} s in all, {ratio:.1f} times soundfile's"
    )


if __name__ == "__main__":
    measure(1000)
    measure(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
