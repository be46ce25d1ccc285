"""Draws the README's picture: python docs/images/twin.py shrimp_hawaii_pm05.wav shrimp-twin OUT"""

import sys

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

import gsstream
from gsstream.estimation.assessment import Assessment
from gsstream.plots import panels

FADE = 256  # samples at each end of an excerpt

recording, model, picture = sys.argv[1:]
samples, rate = gsstream.read_recording(recording)
x = samples[FADE:-FADE].astype(float)
x -= x.mean()
noise = gsstream.NoiseGenerator(gsstream.load_model(model), seed=1, rate=rate, dtype="float64")
both = Assessment(x, noise.generate(len(x)), None, 0.0, [], None, rate)

matplotlib.rcParams.update(panels.STYLE)
figure = Figure(figsize=(11, 5), layout="constrained")
axes = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=(2, 3))
for side, title in enumerate(("Recording", "Twin")):
    panels.waveform(axes[0, side], both, side)
    panels.spectrogram(axes[1, side], both, side)
    axes[0, side].set(title=title, xlabel="")
figure.savefig(picture, dpi=110)
Image.open(picture).convert("RGB").quantize(128).save(picture)  # A third of the size.
