"""Add noise to a stream piece by piece, turn it up half-way, and watch a meter follow."""

import numpy as np

import gsstream

RATE = 48_000

model = gsstream.load_model("shrimp-hawaii")
injector = gsstream.Injector(model, snr_db=30, signal_power=0.5, rate=RATE, seed=1)
meter = gsstream.NoiseMeter(rate=RATE, half_life=RATE / 10)

for second in range(6):
    if second == 3:
        injector.set_level(snr_db=20)
    signal = np.sin(2 * np.pi * 1000 * (second + np.arange(RATE) / RATE))
    noisy = injector.process(signal)
    meter.update(noisy - signal)
    found = meter.measurements()
    print(f"{second + 1} s: background {found.background_dbfs:.1f} dBFS, Vd {found.vd_db:.1f} dB")
