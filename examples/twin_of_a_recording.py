"""Measure a recording, fit its twin, and write a minute of new noise like it.

python twin_of_a_recording.py RECORDING
"""

import sys

import gsstream

samples, rate = gsstream.read_recording(sys.argv[1])
twin = gsstream.fit_twin(samples, rate=rate)
print(
    f"receiver error {twin.receiver_error.mean:.1f} dB, by chance {twin.chance_error.mean:.1f} dB"
)
for warning in twin.warnings:
    print("warning:", warning)

generator = gsstream.NoiseGenerator(twin.model, seed=1, rate=rate, dtype=samples.dtype.name)
noise = generator.generate("60s")
for name, x in ("recording", samples), ("twin", noise):
    found = gsstream.measure_noise(x, rate=rate)
    print(f"{name}: background {found.background_dbfs:.1f} dBFS, Vd {found.vd_db:.1f} dB")

gsstream.save_model(twin.model, "twin.toml")
gsstream.write_recording("twin.wav", noise, rate)
