"""The receivers of docs/margin.md, on either side of the levels that the page gives."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from gsstream import Injector, load_model
from gsstream.formats.files import open_file_reader
from gsstream.streams import ReadOptions
from gsstream.studies.margin.receiver import Receiver
from gsstream.studies.margin.signal_file import NoisyFormat, StoredSignal
from gsstream.studies.margin.transmitter import Transmitter
from tests.peers.conftest import has_gnuradio
from tests.peers.helpers import ROOT, commands, page

BITS, MODULATE, CODEC2, PACKETS, DIREWOLF, FADING = commands("margin")


@pytest.mark.parametrize(
    ("program", "make", "margin", "rate", "target", "stated"),
    [
        ("fdmdv_mod", f"{BITS}; {MODULATE}", CODEC2, 8000, 0.01, r"gaussian +([\d.]+) "),
        ("atest", PACKETS, DIREWOLF, None, 0.1, r"([\d.]+) dB in Gaussian"),
    ],
    ids=["codec2", "direwolf"],
)
def test_a_real_modem_fails_where_the_page_says(
    shell, tmp_path, program, make, margin, rate, target, stated
):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    shell(make).finish()
    _, _, name, *words = shlex.split(margin.replace("\\$", "$"))
    options = dict(zip(words[::2], words[1::2], strict=True))
    with open_file_reader(tmp_path / name, ReadOptions(rate=rate)) as reader:
        signal = StoredSignal.of(reader, tmp_path / "stored")
    noisy = NoisyFormat.like(tmp_path / name, reader.format, None, signal)

    def error_rate(snr_db):
        level = {"snr_db": snr_db, "band": options["--band"], "rate": signal.rate}
        injector = Injector(load_model("gaussian"), seed=1, **level)
        injector.measure(signal.pieces())
        (path := tmp_path / noisy.name).unlink(missing_ok=True)
        noisy.write(path, (0.1 * injector.process(piece) for piece in signal.pieces()), signal)
        return Receiver(options["--receiver"]).error_rate(path, str(tmp_path), 90)

    snr_db = float(re.search(stated, page("margin"))[1])
    assert error_rate(snr_db - 1) > target > error_rate(snr_db + 1)


def test_gnu_radio_fades_each_run_anew(tmp_path, monkeypatch):
    if not has_gnuradio():
        pytest.skip("GNU Radio is not installed")
    # As in a worker, whose own import path would give GNU Radio the wrong NumPy
    monkeypatch.setenv("PYTHONPATH", str(Path(np.__file__).parents[1]))
    monkeypatch.setenv("GSSTREAM_USERS_PYTHONPATH", "")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    np.ones(500_000, "c8").tofile(tmp_path / "tx.cf32")
    words = shlex.split(FADING)
    transmitter = Transmitter(words[words.index("--transmitter") + 1], ".cf32", ReadOptions())
    first, second = (
        np.concatenate([*transmitter.send(seed, tmp_path, str(tmp_path), 60).pieces()])
        for seed in (1, 2)
    )
    assert abs(np.corrcoef(abs(first), abs(second))[0, 1]) < 0.2
    # The error rate of differential BPSK at the level that theory gives for 1 %
    assert np.mean(np.exp(-49 * abs(first) ** 2) / 2) == pytest.approx(0.01, rel=0.3)
