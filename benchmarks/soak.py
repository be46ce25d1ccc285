"""A long run through source, estimator and sink, with live changes and kills, audited in full.

python -m benchmarks.soak [--samples 1e10] [--changes 1000] [--kills 20]

The sink writes rotating SigMF parts. Each finished part is compared, sample by sample, with noise
made again from the seed and the changes, and then deleted.
"""

import argparse
import json
import os
import random
import signal
import tempfile
import time
from collections import deque
from pathlib import Path

import numpy as np
import psutil

from gsstream import ControlClient, NoiseGenerator, load_model
from gsstream.runtime.pipeline.supervisor import MAX_QUICK_CRASHES, QUICK_SECONDS
from tests.processes import GSSTREAM, Process

BLOCKS = ("source", "estimator", "sink")
PART_BYTES = 1 << 28
PIECE = 1 << 18
# Kills end here, so that the rest of the run shows whether memory grows within one process.
LAST_KILL, SETTLED, LAST_CHANGE = 0.6, 0.65, 0.98


def write_config(folder: Path, samples: int) -> Path:
    own = {
        "source": f"seed = 1\nsamples = {samples}",
        "estimator": "from = 'source'\nhalf_life = 1e7\nlog = 'estimates.jsonl'",
        "sink": f"from = 'estimator'\noutput = 'out.sigmf-meta'\nrotate_bytes = {PART_BYTES}",
    }
    config = folder / "soak.toml"
    config.write_text(
        "".join(
            f"[blocks.{name}]\n{keys}\ncontrol = 'ipc://{folder}/{name}'\n"
            f"checkpoint = '{name}.checkpoint'\ncheckpoint_seconds = 1\nrestart = true\n"
            for name, keys in own.items()
        )
    )
    return config


class Audit:
    def __init__(self, folder: Path) -> None:
        self.changes: deque[tuple[int, dict]] = deque()
        self.delivered = self.missing = 0
        self._folder = folder
        self._noise = NoiseGenerator(load_model("paper"), seed=1)

    def check_parts(self, spare: int = 0) -> None:
        """All but the last `spare`, which a restarted sink may still cut back."""
        parts = sorted(self._folder.glob("out-*.sigmf-meta"))
        for meta in parts[: max(len(parts) - spare, 0)]:
            data = meta.with_suffix(".sigmf-data")
            samples, captures = (
                np.memmap(data, np.float32, "r"),
                json.loads(meta.read_text())["captures"],
            )
            starts = [capture["core:sample_start"] for capture in captures]
            for capture, run in zip(captures, np.split(samples, starts[1:]), strict=True):
                self.skip_to(capture.get("core:global_index", 0))
                self._compare(run)
            data.unlink()
            meta.unlink()

    def skip_to(self, index: int) -> None:
        if index < self._noise.index:
            raise SystemExit(f"sample {index:,} was delivered twice")
        while self._noise.index < index:
            self.missing += len(self._expected(index - self._noise.index))

    def _compare(self, run: np.ndarray) -> None:
        while len(run):
            expected = self._expected(len(run))
            if not np.array_equal(run[: len(expected)], expected):
                raise SystemExit(f"wrong samples before {self._noise.index:,}")
            self.delivered += len(expected)
            run = run[len(expected) :]

    def _expected(self, most: int) -> np.ndarray:
        noise = self._noise
        while self.changes and self.changes[0][0] == noise.index:
            noise.set_model(noise.model.replace(**self.changes.popleft()[1]))
        until_change = self.changes[0][0] - noise.index if self.changes else PIECE
        return noise.generate(min(most, PIECE, until_change))


def random_change(chance: random.Random) -> dict:
    order = chance.choice([2, 3, 5])
    return chance.choice(
        [
            {"alpha": chance.uniform(1.1, 1.9)},
            {"rho": chance.uniform(0.3, 0.8)},
            {"gamma_s": chance.uniform(1, 4)},
            {"correlation": [1 - lag / order for lag in range(order)]},
        ]
    )


def status_of(client: ControlClient) -> dict:
    """Waits out a restart."""
    for _ in range(120):
        try:
            return client.get()["status"]
        except TimeoutError:
            continue
    raise SystemExit("a block did not come back")


def let_age(pid: int, source_pid: int) -> None:
    """A pipeline gives up a block that only ever dies young. The stream rests meanwhile."""
    age = time.time() - psutil.Process(pid).create_time()
    os.kill(source_pid, signal.SIGSTOP)
    time.sleep(max(QUICK_SECONDS + 2 - age, 0))
    os.kill(source_pid, signal.SIGCONT)


def disturb(folder: Path, audit: Audit, samples: int, changes: int, kills: int) -> dict:
    """Change and kill at even steps of the stream. Gives each block's memory, in MB, over time."""
    chance = random.Random(1)
    clients = {name: ControlClient(f"ipc://{folder}/{name}", timeout=1) for name in BLOCKS}
    events = [(LAST_CHANGE * n / changes, "change") for n in range(changes)]
    events += [(LAST_KILL * (n + 1) / kills, BLOCKS[n % 3]) for n in range(kills)]
    memory: dict[str, list[tuple[float, float]]] = {name: [] for name in BLOCKS}
    killed = dict.fromkeys(BLOCKS, 0)
    for share, event in sorted(events):
        while status_of(clients["source"])["index"] < share * samples:
            time.sleep(0.02)
        statuses = {name: status_of(client) for name, client in clients.items()}
        for name, status in statuses.items():
            memory[name].append((share, psutil.Process(status["pid"]).memory_info().rss / 1e6))
        if event == "change":
            params = random_change(chance)
            with ControlClient(f"ipc://{folder}/source", timeout=60) as patient:
                audit.changes.append((patient.set(**params), params))
            audit.changes = deque(sorted(audit.changes, key=lambda change: change[0]))
        else:
            killed[event] += 1
            if killed[event] % MAX_QUICK_CRASHES == 0:
                let_age(statuses[event]["pid"], statuses["source"]["pid"])
            os.kill(statuses[event]["pid"], signal.SIGKILL)
        audit.check_parts(spare=3)
    return memory


def main(samples: int = 10**10, changes: int = 1000, kills: int = 20) -> None:
    began, in_memory = time.monotonic(), "/dev/shm" if os.path.isdir("/dev/shm") else None
    with tempfile.TemporaryDirectory(dir=in_memory) as name:
        folder = Path(name)
        audit, runner = Audit(folder), Process([GSSTREAM, "run", write_config(folder, samples)])
        try:
            memory = disturb(folder, audit, samples, changes, kills)
            runner.finish()
        finally:
            runner.kill()
        audit.check_parts()
        audit.skip_to(samples)
    reported = runner.wait_for(r"sink: (?:stopped after )?([\d,]+) samples(?:, ([\d,]+) lost)?", -1)
    delivered, lost = (int(text.replace(",", "") or 0) for text in reported)

    print("| Soak | Result |\n|---|--:|")
    print(f"| samples made | {samples:,} |")
    restarts = runner.log.count("restarting")
    print(f"| live changes, kills, restarts | {changes:,}, {kills}, {restarts} |")
    print(f"| delivered once, and equal to an unbroken run's | {audit.delivered:,} |")
    print(f"| missing from the files | {audit.missing:,} |")
    print(f"| reported lost by the sink | {lost:,} |")
    for block, sizes in memory.items():
        early, late = np.array_split([size for share, size in sizes if share > SETTLED], 2)
        peak = max(size for _, size in sizes)
        print(
            f"| {block}: median memory in each half of the last 35 %, and peak "
            f"| {np.median(early):.0f}, {np.median(late):.0f}, {peak:.0f} MB |"
        )
    print(f"| time | {time.monotonic() - began:.0f} s |")
    if (delivered, lost) != (audit.delivered, audit.missing):
        raise SystemExit("the sink's account differs from its files")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=lambda text: int(float(text)), default=10**10)
    parser.add_argument("--changes", type=int, default=1000)
    parser.add_argument("--kills", type=int, default=20)
    main(**vars(parser.parse_args()))
