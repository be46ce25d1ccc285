"""Transmissions of real modems, as a list of packets and the share of the band that they fill."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from scipy import fft, signal

from benchmarks.peers import gnuradio_python

_OFDM = """
import sys, numpy
from gnuradio import blocks, digital, gr

data, graph = numpy.random.default_rng(0).integers(256, size=96 * 40).tolist(), gr.top_block()
packets, sink = blocks.stream_to_tagged_stream(1, 1, 96, "length"), blocks.vector_sink_c()
modem = digital.ofdm_tx(packet_length_tag_key="length", bps_payload=2)
graph.connect(blocks.vector_source_b(data), packets, modem, sink)
graph.run()
numpy.array(sink.data(), numpy.complex64).tofile(sys.argv[1])
"""


def fdmdv_samples(seconds):
    command = f"fdmdv_get_test_bits - {1400 * seconds} | fdmdv_mod - -"
    made = subprocess.run(command, shell=True, capture_output=True, check=True).stdout
    return np.frombuffer(made, np.int16).astype(float)


def codec2():
    return shutil.which("fdmdv_mod") and (np.split(fdmdv_samples(9)[8000:], 8), 0.3)


def direwolf():
    if not shutil.which("gen_packets"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "afsk.wav")
        subprocess.run(["gen_packets", "-o", path], capture_output=True, check=True)
        x = soundfile.read(path)[0]
    is_on = np.convolve(x != 0, np.ones(9), "same") > 0
    return [part for part in np.split(x, np.flatnonzero(np.diff(is_on))) if part.std() > 0.1], 0.1


def gnuradio_ofdm():
    if not (python := gnuradio_python()):
        return None
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([python, "-c", _OFDM, path := Path(folder, "ofdm")], check=True)
        return np.split(np.fromfile(path, np.complex64), 40), 52 / 64


MODEMS = {"direwolf": direwolf, "codec2": codec2, "GNU Radio's OFDM": gnuradio_ofdm}


def on_the_air(packets, share, snr_db, fading, seed=0):
    """The packets with pauses, or end to end in Rayleigh fading; and white noise of unit power."""
    random = np.random.default_rng(seed)
    level = np.sqrt(share * 10 ** (snr_db / 10)) / np.concatenate(packets).std()
    pauses = random.integers(500, 5000, len(packets)) * (not fading)
    sent = level * np.concatenate([np.pad(x, (n, 0)) for x, n in zip(packets, pauses, strict=True)])
    noise, paths = random.normal(size=(2, len(sent), 2)) @ [1, 1j] / np.sqrt(2)
    is_real = np.isrealobj(sent)
    if fading:  # It changes within some 5,000 samples.
        gain = fft.ifft(paths * (abs(fft.fftfreq(len(sent))) < 2e-4))
        sent = (signal.hilbert(sent) if is_real else sent) * gain / gain.std()
    return (sent.real, noise.real * np.sqrt(2)) if is_real else (sent, noise)
