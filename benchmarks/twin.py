"""How far twins mislead a receiver, beside plain GS noise and Gaussian noise of the same spectrum.

python -m benchmarks.twin RECORDING... [--seeds 5] [--tables errors,gains,halves,modem,time,speed]

Prints Markdown. Each figure is the median over the seeds, and is counted from three million fresh
samples by none of the fit's code. The `modem` table needs codec2.
"""

import argparse
import re
import subprocess
import time
import tracemalloc
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

from gsstream import (
    ExtendedModel,
    NoiseGenerator,
    fit,
    fit_twin,
    load_model,
    read_recording,
    suppress,
)
from tests.twin.reference import amplitude_errors, sorted_error

SAMPLES = 3_000_000
OTHER_RECEIVERS = {"windows": (4, 16, 64, 256), "packets": (1, 4, 64)}
MODEM_RATE, MODEM_SECONDS, MODEM_ERROR_RATE = 8000, 120, 0.01
BANDS = {  # Hz, of the signal for which a suppressor's gain is taken
    **dict.fromkeys(("shrimp_hawaii_pm05", "shrimp_graysreef_gr01"), (9000, 14_000)),
    "rfi_light_dimmer": (500, 2000),
    "vlf_sferics_a": (5000, 8000),
    "vlf_sferics_2ch": (5000, 7500),
    "mains_laptop_supply": (2000, 4000),
    "hydrophone_array_6ch": (4000, 7000),
}


@cache
def recording(path):
    x, rate = read_recording(path, **({} if path.stem.endswith("_iq") else {"channel": 0}))
    return x - x.mean(), rate


@cache
def twin(path, seed):
    return fit_twin(*recording(path), seed=seed)


@cache
def plain_gs(path):
    return fit(recording(path)[0]).model


def noise(model, like, seed, count=SAMPLES, **options):
    dtype = "complex64" if np.iscomplexobj(like) else "float32"
    return NoiseGenerator(model, seed=1000 + seed, dtype=dtype, **options).generate(count)


def same_spectrum(x, seed):
    is_real, rng = np.isrealobj(x), np.random.default_rng(seed)
    frequencies, density = signal.welch(x, nperseg=1024, return_onesided=False, detrend=False)
    white = np.fft.fft(rng.normal(size=SAMPLES) + 1j * rng.normal(size=SAMPLES))
    shape = np.interp(np.fft.fftfreq(SAMPLES), frequencies, density, period=1)
    made = np.fft.ifft(white * np.sqrt(shape))
    return made.real if is_real else made / np.sqrt(2)


def resampled(x, rate, new_rate):
    return signal.resample_poly(
        x, *Fraction(new_rate / rate).limit_denominator().as_integer_ratio()
    )


def pairs(errors):
    return "{:.1f} / {:.1f}".format(*np.median(errors, axis=0))


def error_row(path, seeds):
    x, _ = recording(path)
    own, other, amplitudes = [], [], []
    for seed in seeds:
        made = noise(twin(path, seed).model, x, seed)
        own.append(sorted_error(x, made))
        other.append(sorted_error(x, made, **OTHER_RECEIVERS))
        misses = np.abs(amplitude_errors(x, made, [0.5, 0.9, 0.99, 0.999, 0.9999]))
        amplitudes.append((misses[:-1].max(), misses[-1]))
    return {
        "Plain GS": pairs([sorted_error(x, noise(plain_gs(path), x, seed)) for seed in seeds]),
        "Gaussian": pairs([sorted_error(x, same_spectrum(x, seed)) for seed in seeds]),
        "Twin": pairs(own),
        "Worst seed": "{:.1f} / {:.1f}".format(*np.max(own, axis=0)),
        "Chance": pairs([twin(path, seed).chance_error for seed in seeds]),
        "Other receivers": pairs(other),
        "Amplitudes to 99.9 % / at 99.99 %": pairs(amplitudes),
    }


def held_out_row(path, seeds):
    x, rate = recording(path)
    first, second = np.split(x[: len(x) // 2 * 2], 2)
    models = {seed: fit_twin(first, rate, seed=seed).model for seed in seeds}
    row = {
        "First half": pairs([sorted_error(second, first)]),
        "Twin of the first half": pairs(
            [sorted_error(second, noise(model, x, seed)) for seed, model in models.items()]
        ),
    }
    # A sixth of the band, a little above its middle, as complex baseband
    centre, band = 0.27 * rate, rate / 6
    baseband = np.sqrt(2) * x * np.exp(-2j * np.pi * centre / rate * np.arange(len(x)))
    for name, heard, options in (
        ("At 8 kHz", resampled(x, rate, MODEM_RATE), {"rate": MODEM_RATE}),
        ("As baseband", resampled(baseband, rate, band), {"rate": band, "center": centre}),
    ):
        made = (noise(twin(path, s).model, heard, s, SAMPLES // 3, **options) for s in seeds)
        row[name] = pairs([sorted_error(heard, each) for each in made])
    return row


@cache
def modem_signal():
    command = f"fdmdv_get_test_bits - {1400 * MODEM_SECONDS} | fdmdv_mod - -"
    output = subprocess.run(command, shell=True, capture_output=True, check=True).stdout
    return np.frombuffer(output, np.int16).astype(float)


def modem_level_db(noise):
    """The level of codec2's FDMDV signal, in the noise's units, for 1 % bit errors."""
    sent = modem_signal()
    noise, unit = np.resize(noise, len(sent)), np.median(np.abs(noise))
    low, high = -30.0, 60.0
    for _ in range(8):
        middle = (low + high) / 2
        # The signal stays 12 dB under its usual level, so that few impulses clip.
        heard = sent / 4 + noise * (sent.std() / 4 / unit / 10 ** (middle / 20))
        report = subprocess.run(
            "fdmdv_demod - - | fdmdv_put_test_bits -",
            shell=True,
            input=np.clip(heard, -32767, 32767).astype(np.int16).tobytes(),
            capture_output=True,
        )
        counts = re.search(rb"bits (\d+)\s+errors (\d+)", report.stdout + report.stderr)
        bits, errors = map(int, counts.groups())
        # Frames that are lost with the synchronisation are not counted by the modem's own tool.
        failed = bits < 0.8 * 1400 * MODEM_SECONDS or errors > MODEM_ERROR_RATE * bits
        low, high = (middle, high) if failed else (low, middle)
    return (low + high) / 2 + 20 * np.log10(unit)


def modem_row(path, seeds):
    x, rate = recording(path)
    true, count = modem_level_db(resampled(x, rate, MODEM_RATE)), MODEM_RATE * MODEM_SECONDS
    plain = (noise(plain_gs(path), x, s, int(rate * MODEM_SECONDS)) for s in seeds)
    twins = (noise(twin(path, s).model, x, s, count, rate=MODEM_RATE) for s in seeds)
    extra = {
        "Plain GS": [modem_level_db(resampled(made, rate, MODEM_RATE)) - true for made in plain],
        "Twin": [modem_level_db(made) - true for made in twins],
    }
    return {
        name: f"{np.median(db):+.1f} ({min(db):+.1f} to {max(db):+.1f})"
        for name, db in extra.items()
    }


def suppressors(rate):
    def sigma(x):
        return np.median(np.abs(x)) / (1.177 if np.iscomplexobj(x) else 0.6745)

    return {
        "Blanker": lambda x: x * ~ndimage.maximum_filter1d(np.abs(x) > 3 * sigma(x), 3),
        "Clipper": lambda x: x / np.maximum(np.abs(x) / (1.5 * sigma(x)), 1),
        "`suppress`": lambda x: suppress(x, rate=rate),
    }


def gain_row(path, seeds):
    """For a signal as strong as the background, in the recording and then in as much of a twin."""
    from tests.suppression.measure import Scene

    x, rate = recording(path)
    x, band = x[300:-300], np.divide(BANDS.get(path.stem, (0.1 * rate, 0.3 * rate)), rate)
    made = [noise(twin(path, seed).model, x, seed, min(len(x), 600_000)) for seed in seeds]
    scenes, row = [Scene(each, band, "weak") for each in (x, *made)], {}
    for name, function in suppressors(rate).items():
        true, *gains = (scene.gain_db(function(scene.received)) for scene in scenes)
        row[name] = f"{true:.1f}, {np.median(gains):.1f}"
    return row


def speed_row(path, seeds):
    """Millions of samples a second of CPU time, and the ratio to the plain twin beside it."""

    def speed(model, **options):
        generator = NoiseGenerator(model, seed=1, **options)
        generator.generate(1 << 18)
        began = time.process_time()
        for _ in range(100):
            generator.generate(1 << 16)
        return 100 * (1 << 16) / (time.process_time() - began) / 1e6

    model, row = twin(path, seeds[0]).model, {}
    for dtype in ("float32", "complex64"):
        for name, made, plain, options in (
            ("Twin, against `shrimp-twin`", model, load_model("shrimp-twin"), {}),
            ("Extended to 2 MS/s", ExtendedModel(source=model), model, {"rate": 2e6}),
        ):
            own, other = (speed(each, dtype=dtype, **options) for each in (made, plain))
            row[f"{name}, {dtype}"] = f"{own:.0f} ({own / other:.2f})"
    return row


def time_row(path, seeds):
    """The twin's own noise stands in for a longer recording."""
    x, rate = recording(path)
    model, row = twin(path, seeds[0]).model, {}
    for millions in (1, 10):
        made, began = noise(model, x, 0, millions * 1_000_000), time.process_time()
        fit_twin(made, rate)
        seconds = time.process_time() - began
        tracemalloc.start()
        fit_twin(made, rate)
        row[f"{millions} million"] = (
            f"{seconds:.0f} s, {tracemalloc.get_traced_memory()[1] >> 20} MB"
        )
        tracemalloc.stop()
    return row


TABLES = {"errors": error_row, "gains": gain_row, "halves": held_out_row, "modem": modem_row}
TABLES |= {"time": time_row, "speed": speed_row}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tables", default=",".join(TABLES))
    options = parser.parse_args()
    for table in options.tables.split(","):
        for path in options.recordings:
            row = TABLES[table](path, range(options.seeds))
            if path is options.recordings[0]:
                print(f"\n| Recording | {' | '.join(row)} |\n|---|{'--:|' * len(row)}")
            print(f"| `{path.stem}` | {' | '.join(row.values())} |", flush=True)


if __name__ == "__main__":
    main()
