"""The suppressor's speed, and what it gains beside its peers, as Markdown tables.

python -m benchmarks.suppression [--tables speed,gains,delays,modem,keyed,fst4,ber] [--seeds 5]

The tables on real noise need GSSTREAM_RECORDINGS to name the folder of recordings. `gains` needs
ffmpeg, `modem` codec2, and `fst4` WSJT-X's jt9.
"""

import argparse
import logging
import os
import re
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import fft

from benchmarks import peers
from gsstream import (
    NoiseGenerator,
    Suppressor,
    load_model,
    read_recording,
    suppress,
    write_recording,
)
from gsstream.studies.trials.ber import BerStudy
from tests.suppression.measure import CASES, Scene, background_power
from tests.suppression.signals import MODEMS, fdmdv_samples, on_the_air

SAMPLES = 150_000
# The signal's band in Hz, and the lower edge of the 4 kHz that the modem gets.
RECORDINGS = {
    "man_made/rfi_light_dimmer.wav": ((500, 2000), None),
    "shrimp_hawaii_pm05.wav": ((9000, 14_000), 10_000),
    "shrimp_graysreef_gr01.wav": ((9000, 14_000), 8000),
    "vlf_sferics_a.wav": ((5000, 8000), 4000),
    "vlf_sferics_2ch.flac": ((5000, 7500), 5000),
    "mains_laptop_supply.wav": ((2000, 4000), 1000),
    "hydrophone_array_6ch.flac": ((4000, 7000), 3000),
    "hf_static_crashes.flac": ((500, 2000), None),
    "vhf_powerline_buzz.wav": ((500, 2000), None),
    "rain_underwater_fk02.wav": ((9000, 14_000), None),
    "Gaussian": ((500, 2000), None),
}
HIGHEST_DB = 50  # A receiver that still fails here has an error floor.
MODEM_RATE, MODEM_BAND, MODEM_SECONDS, ERROR_RATE = 8000, (900, 2100), 20, 0.01


def table(*headings):
    print(f"\n| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


@cache
def recording(name):
    if name == "Gaussian":
        return np.random.default_rng(0).normal(size=SAMPLES), 12_000
    x, rate = read_recording(Path(os.environ["GSSTREAM_RECORDINGS"], name), channel=0)
    x = x[300:-300].astype(float)  # One fades in and out.
    return x - x.mean(), rate


def scenes(name, case, seeds, is_complex=False):
    """Each seed has another signal, and meets the suppressor's blocks at other samples."""
    x, rate = recording(name)
    band = np.array(RECORDINGS[name][0]) / rate
    for seed in seeds:
        noise = x[37 * seed :][:SAMPLES]
        if is_complex:  # The whole band, at half the rate and centred on 0.
            yield Scene(fft.ifft(fft.fftshift(fft.rfft(noise)[:-1])), 2 * band - 0.5, case, seed)
        else:
            yield Scene(noise, band, case, seed)


def adeclick(x, rate):
    raw = ["-f", "f64le", "-ar", f"{rate:g}", "-ac", "1"]
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", "adeclick", *raw, "-"]
    scaled = x / abs(x).max() / 2
    output = subprocess.run(command, input=scaled.tobytes(), capture_output=True, check=True).stdout
    return np.resize(np.frombuffer(output), len(x))


def cases(gains):
    return " / ".join(f"{gain:z.1f}" for gain in gains)


def gains(seeds):
    table("Recording", "Clipper", "Blanker", "adeclick", "Suppressor", "Its worst seed", "Complex")
    for name in RECORDINGS:
        rate, found, peer = recording(name)[1], [], []
        for case in CASES:
            real, complex_ = (list(scenes(name, case, seeds, kind)) for kind in (False, True))
            own = [[each.gain_db(suppress(each.received)) for each in x] for x in (real, complex_)]
            classical = np.median([each.classical_gains_db() for each in real], axis=0)
            peer.append(real[0].gain_db(adeclick(real[0].received, rate)))  # It is slow.
            found.append((*classical, peer[-1], np.median(own[0]), min(own[0]), np.median(own[1])))
        row(f"`{Path(name).stem}`", *map(cases, np.transpose(found)))


def delays(seeds):
    table("Recording", "768 samples", "384 samples")
    for name in RECORDINGS:
        found = [
            [[each.gain_db(suppress(each.received, delay=n)) for n in (768, 384)] for each in made]
            for made in (scenes(name, case, seeds) for case in CASES)
        ]
        row(f"`{Path(name).stem}`", *map(cases, np.median(found, axis=1).T))


def fdmdv_error_rate(x):
    stored = x.clip(-32767, 32767).astype(np.int16).tobytes()
    command = "fdmdv_demod - - | fdmdv_put_test_bits - 2>&1"
    report = subprocess.run(command, shell=True, input=stored, capture_output=True).stdout
    bits, errors = map(int, re.search(rb"bits (\d+)\s+errors (\d+)", report).groups())
    # The modem's own tool does not count the frames that it loses with the synchronisation.
    return errors / bits if bits > 0.8 * 1400 * MODEM_SECONDS else 0.5


def crossing_db(error_rate, level_db, step=1.0):
    """Walk from a level to where the error rate crosses the target, and interpolate."""

    def excess(db):
        return np.log(max(error_rate(db), 1e-5) / ERROR_RATE)

    here = excess(level_db)
    step = step if here > 0 else -step
    while here * (there := excess(level_db + step)) > 0:
        level_db, here = level_db + step, there
        if level_db > HIGHEST_DB:
            return np.inf
    return level_db + step * here / (here - there)


def modem(seeds):
    sent = fdmdv_samples(MODEM_SECONDS) / 8  # Leaves room for the bursts in 16 bits.

    def needed_db(receiver, noise, start_db):
        scale = sent.std() / np.sqrt(background_power(noise, np.divide(MODEM_BAND, MODEM_RATE)))
        return crossing_db(
            lambda db: fdmdv_error_rate(receiver(sent + noise * scale / 10 ** (db / 20))), start_db
        )

    table("Recording", "From, kHz", "Alone", "Suppressed")
    for name, (_, edge) in RECORDINGS.items():
        if edge:
            x, rate = recording(name)
            x = x[: int(len(x) // (rate / 10) * rate / 10)]
            low, high = (round(hertz * len(x) / rate) for hertz in (edge, edge + MODEM_RATE / 2))
            moved, found = fft.irfft(fft.rfft(x)[low : high + 1]), [(20, 14)]
            for seed in seeds:
                noise = np.resize(np.roll(moved, -7919 * seed), len(sent))
                pairs = zip((np.asarray, suppress), found[-1], strict=True)
                found.append([needed_db(receiver, noise, start) for receiver, start in pairs])
            medians = np.median(found[1:], axis=0)
            row(f"`{Path(name).stem}`", f"{edge / 1000:g}", *(f"{db:.1f}" for db in medians))


def keyed(seeds):
    levels = 0, 10, 20, 30, 40
    table("Rise of the noise, worst seed", *(f"{db} dB SNR" for db in levels))
    for name, make in MODEMS.items():
        transmission = make()
        for fading in (False, True) if transmission else ():
            rises = np.zeros((len(levels), len(seeds)))
            for level, seed in np.ndindex(rises.shape):
                sent, noise = on_the_air(*transmission, levels[level], fading, seed)
                rises[level, seed] = np.var(suppress(sent + noise) - sent) / np.var(noise)
            label = f"{name}, {'fading' if fading else 'keyed'}"
            row(label, *(f"{db:z.2f}" for db in 10 * np.log10(rises.max(axis=1))))


def fst4_messages(x, rate):
    with tempfile.TemporaryDirectory() as folder:
        write_recording(Path(folder, "000000_0000.wav"), x, rate, format="ri16_le")
        command = ["jt9", "-7", "-p", "60", "000000_0000.wav"]
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    return {line.partition("`")[2].strip() for line in output.splitlines() if "`" in line}


def fst4(_):
    x, rate = read_recording(
        Path(os.environ["GSSTREAM_RECORDINGS"], "occupied/fst4_with_crashes.wav")
    )
    before, after = fst4_messages(x, rate), fst4_messages(suppress(x), rate)
    table("FST4", "Alone", "Suppressed", "Lost")
    row("Messages", *(str(len(messages)) for messages in (before, after, before - after)))


def ber(seeds):
    receivers, study = ("linear", "clipper", "blanker", "suppressor", "sequence"), BerStudy()

    def error_rate(receiver, keys, db):
        keys = {**keys, "gsnr_db": db, "bits": 16_384, "receivers": [receiver]}
        rows = [study.run(study.prepare(keys, Path()), seed)[0] for seed in seeds]
        return np.mean([each["errors"] / each["bits"] for each in rows])

    table("GSNR for 1 % errors", *(f"`{name}`" for name in receivers))
    for name, correlation in ("No memory", [1]), ("Bursts", [1, 0.8, 0.6, 0.4, 0.2]):
        for width in 4, 16:
            keys = {"model": "paper", "correlation": correlation, "samples_per_symbol": width}
            found = (crossing_db(partial(error_rate, each, keys), 6, 2) for each in receivers)
            row(
                f"{name}, {width} samples a bit",
                *(f"{db:z.1f}".replace("inf", "never") for db in found),
            )


def speed(_):
    def rate(noise):
        suppressor = Suppressor()
        return peers.rate_of(lambda _: suppressor.process(next(noise)), 100 * peers.BUFFER)

    Suppressor().flush()
    peers.print_ratio_header()
    for name in "gaussian", "paper", "shrimp-twin", "sferics-twin":
        noise = NoiseGenerator(load_model(name), seed=1, dtype="complex64", rate=20_000)
        buffers = noise.generate(100 * peers.BUFFER).reshape(100, -1)
        measures = {
            "ours": lambda buffers=buffers: rate(iter(buffers)),
            "theirs": partial(peers.gnuradio_rate, "complex64"),
        }
        ours, theirs = peers.medians_in_turn(measures, 3).values()
        peers.print_ratio(f"`{name}`, complex64", ours, "noise_source_c", theirs)


TABLES = {each.__name__: each for each in (speed, gains, delays, modem, keyed, fst4, ber)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", default="speed")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    logging.getLogger("gsstream.suppression").setLevel(logging.ERROR)
    for name in options.tables.split(","):
        TABLES[name](range(options.seeds))


if __name__ == "__main__":
    main()
