"""A simulated week at a site, and the speed, size and playback of a history.

python -m benchmarks.history [week] [month] [speed] [playback] [--keep FOLDER] [RECORDING ...]

Playback takes the recordings, or else those in the folder that GSSTREAM_RECORDINGS names.
"""

import argparse
import contextlib
import os
import resource
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before NumPy loads

import numpy as np

from gsstream import InputError, read_history, read_recording, write_recording
from gsstream.monitor.history.summary import grouped
from gsstream.utc import utc_text

HOUR, DAY = 3600, 86_400
MONDAY = 1_772_409_600  # 2026-03-02
RATE = 500
# In hours from the week's start.
LOUDEST, STORM, TRAFFIC, OUTAGE, KILLS = 2, range(39, 42), range(57, 65), range(100, 105), (30, 130)
GSSTREAM = [sys.executable, "-m", "gsstream"]


def gsstream(*arguments: object) -> float:
    """Run a command, and return the processor seconds that it took."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([*GSSTREAM, *map(str, arguments)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def row(what: str, measured: str) -> None:
    print(f"| {what} | {measured} |", flush=True)


def hour_of_the_week(hour: int) -> np.ndarray:
    """A background that is 10 dB louder at night, clicks, and in some hours a storm or traffic."""
    rng, seconds = np.random.default_rng(hour), np.arange(HOUR * RATE) / RATE
    hours = hour + seconds[::RATE] / HOUR
    level_db = -55 + 5 * np.cos(2 * np.pi * (hours - LOUDEST - 0.5) / 24)
    storm = np.exp(-((hours - np.mean(STORM) - 0.5) ** 2))
    x = rng.standard_normal(len(seconds), np.float32)
    starts = np.repeat(np.arange(HOUR), rng.poisson(0.3 + 4 * storm)) * RATE
    starts += rng.integers(RATE - 4, size=len(starts))
    sizes = rng.lognormal(2.5 + storm[starts // RATE], 0.5)
    x[starts[:, None] + np.arange(4)] += sizes[:, None] * rng.normal(size=(len(starts), 4))
    if hour in TRAFFIC:  # FSK around 150 Hz, on the air for 2 of each 5 minutes
        tones = 150 + 5 * rng.choice([-1, 1], HOUR * 10).repeat(RATE // 10)
        x += 5 * np.cos(2 * np.pi * np.cumsum(tones) / RATE) * (seconds % 300 < 120)
    return x * 10 ** (level_db / 20).astype(np.float32).repeat(RATE)


def has_reached(path: Path, hour: int) -> bool:
    with contextlib.suppress(InputError):
        return read_history(path, "1min").end > MONDAY + hour * HOUR
    return False


def week(folder: Path) -> None:
    archive, path = folder / "archive", folder / "week.db"
    archive.mkdir()
    for hour in (hour for hour in range(7 * 24) if hour not in OUTAGE):
        stamp = time.strftime("%Y%m%d_%H%M%S", time.gmtime(MONDAY + hour * HOUR))
        x = np.clip(hour_of_the_week(hour), -0.99, 0.99)
        write_recording(archive / f"site_{stamp}.wav", x, RATE, format="ri16_le")
    command = ["monitor", archive, "--history", path, "--capture", folder / "captures"]
    command += ["--checkpoint", folder / "checkpoint", "--method", "none", "--every", "1d"]
    command += ["--calibration", "-23 dBm", "--max-burst-rate", 2, "--no-twin"]
    for hour in KILLS:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*GSSTREAM, *map(str, command)], **quiet) as process:
            while process.poll() is None and not has_reached(path, hour):
                time.sleep(0.02)
            process.kill()
    gsstream(*command)
    gsstream("history", path, "--report", folder / "week.html")

    history = read_history(path)
    rows, hours = history.minutes, (history.minutes["time"] - MONDAY) // HOUR

    def check(what: str, found: list[int], wanted: list[int]) -> None:
        texts = [
            f"{v[0]} to {v[-1]}" if len(v) == v[-1] - v[0] + 1 > 2 else ", ".join(map(str, v))
            for v in (found or [-1], wanted)
        ]
        row(f"Week: {what}", texts[0] if found == wanted else ", in place of ".join(texts))

    check("minutes", [len(hours)], [60 * (7 * 24 - len(OUTAGE))])
    medians = {hour: np.median(levels) for hour, levels in grouped(hours % 24, rows["background"])}
    check("loudest hour of the day", [max(medians, key=medians.get)], [LOUDEST])
    for what, column, least, wanted in (
        ("storm", "burst_rate", 1.2, STORM),
        ("traffic", "occupancy", 0.2, TRAFFIC),
    ):
        found = [hour for hour, each in grouped(hours, rows[column]) if each.mean() > least]
        check(f"hours of the {what}", found, list(wanted))
    spans = [range(*((t - MONDAY) // HOUR for t in span)) for span in history.outages()]
    check("hours of the outage", [hour for span in spans for hour in span], list(OUTAGE))
    crashes = [int(e["time"] - MONDAY) // HOUR for e in history.events if e["kind"] == "crash"]
    check("hours of the kills", crashes, list(KILLS))


def month(folder: Path) -> None:
    """An hour of complex noise, repeated, with as many twins and bursts as are ever kept."""
    path, noise = folder / "month.db", folder / "hour.sigmf-meta"
    options = ["--rate", "4k", "--center", "5k", "--dtype", "complex64", "-n", "1h", "--seed", 1]
    gsstream("generate", noise, "--model", "sferics-twin", *options)
    gsstream("monitor", noise, "--history", path, "--time", utc_text(MONDAY), "--method", "none")
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        (twin,) = database.execute("SELECT model FROM twins ORDER BY -length(model)").fetchone()
        database.execute("DELETE FROM twins")
        twins = [(MONDAY + 300 * n, twin) for n in range(12)]
        database.executemany("INSERT INTO twins (time, model) VALUES (?, ?)", twins)
        for table in ("minutes", "events", "twins"):
            names = [row[1] for row in database.execute(f"PRAGMA table_info({table})")][1:]
            copy = f"INSERT INTO {table} SELECT time + ?, {', '.join(names)} FROM {table}"
            shifts = [(hour * HOUR, MONDAY + HOUR) for hour in range(1, 31 * 24)]
            database.executemany(f"{copy} WHERE time < ?", shifts)
    size = path.stat().st_size * 365 / 31 / 1e6
    row("A year of one complex channel", f"{size:.0f} MB")
    outputs = ["--report", folder / "month.html", "--csv", folder / "month.csv"]
    seconds = gsstream("history", path, *outputs)
    row("Summary, CSV and report of 31 days", f"{seconds:.1f} s")


def speed(folder: Path) -> None:
    noise, count = folder / "fast.sigmf-meta", 100_000_000
    options = ["--rate", "20M", "--dtype", "complex64", "--format", "ci16_le", "-n", "16M"]
    gsstream("generate", noise, "--set", "gamma_g=0.002", "--set", "gamma_s=0.002", *options)
    command = ["monitor", noise, "--loop", "--time", utc_text(MONDAY), "--half-life", "1min"]
    command += ["--method", "none"]
    kept = ["--history", folder / "fast.db", "--capture", folder / "fast"]
    gsstream(*command, *kept, "-n", "1M")  # so that no timed run compiles
    plain = count / gsstream(*command, "-n", count) / 1e6
    for what, options in (("", []), (", `--no-twin`", ["--no-twin"])):
        rate = count / gsstream(*command, *kept, *options, "-n", count) / 1e6
        measured = f"{rate:.0f} MS/s; {plain:.0f} without"
        row(f"Complex GS noise with history and captures{what}", measured)


def playback(folder: Path, recording: Path) -> None:
    """Twelve minutes of a recording, looped, that swell by 8 dB."""
    x, rate = read_recording(recording, channel=0)
    x = np.resize(x, round(720 * rate))
    x *= 10 ** (np.linspace(-8, 0, len(x), dtype=np.float32) / 20)
    site, again, model = (folder / name for name in ("site.sigmf-meta", "again.npy", "night.toml"))
    write_recording(site, x, rate, force=True)
    paths = [folder / f"{recording.stem}{n}.db" for n in range(2)]
    options = ["--time", utc_text(MONDAY), "--method", "none", "--rate", rate]
    gsstream("monitor", site, "--history", paths[0], *options)
    gsstream("history", paths[0], "--save", model, "--force")
    made = ["--dtype", x.dtype.name, "-n", len(x), "--seed", 1, "--force"]
    gsstream("generate", again, "--model", model, *made)
    gsstream("monitor", again, "--history", paths[1], "--no-twin", *options)
    first, second = (read_history(path).minutes for path in paths)
    level = np.abs(second["background"] - first["background"]).max()
    bursts = 100 * np.abs(second["burst_rate"] / first["burst_rate"] - 1).max()
    usual = 60 * np.median(first["burst_rate"])
    what = f"Worst minute played back, `{recording.stem}`, of {usual:,.0f} bursts"
    row(what, f"{level:.1f} dB, {bursts:.0f} %")


def main() -> None:
    parts = {"week": week, "month": month, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts and recordings")
    parser.add_argument("--keep", type=Path, help="a new folder for the files and reports")
    options = parser.parse_args()
    names = [name for name in options.names if name in (*parts, "playback")]
    recordings = [Path(name) for name in options.names if name not in names]
    if not recordings and (shared := os.environ.get("GSSTREAM_RECORDINGS")):
        recordings = sorted(p for p in Path(shared).iterdir() if p.suffix in (".wav", ".flac"))
    print("| What | Measured |\n|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        for name in names or (*parts, "playback"):
            if name in parts:
                parts[name](folder)
            for recording in recordings if name == "playback" else ():
                playback(folder, recording)


if __name__ == "__main__":
    main()
