"""Whatever bytes a file holds, reading it gives samples or an InputError of one line."""

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from gsstream.errors import InputError
from gsstream.formats.storage.text import read_toml
from gsstream.streams import Buffer
from tests.formats.helpers import noise, read, sdrangel_header, write_buffers
from tests.formats.test_instrument_tables import labview
from tests.formats.test_radios import blue
from tests.formats.test_variables import octave_text

EXAMPLES = 150
NAMES = ["x.wav", "x.npy", "x.sigmf-meta", "x.csv", "x.mat", "x.flac", "x.toml"]
HEADED = ["ours.mat", "x.npz", "x.sdriq", "x.tmp", "x.lvm", "octave.txt"]
TOKENS = [*',;\t \n\n\n"#.-e019', "nan", "1e999", "1e308", "time", "t (ms)", "fs", "1:02:03", "V"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@pytest.fixture(scope="module")
def originals(folder):
    change = {"at": 9, "params": {"rho": 1}}
    buffers = [Buffer(noise(4), 0, 8000), Buffer(noise(4), 9, lost=5, changes=(change,))]
    for name in NAMES[:3]:
        write_buffers(folder / name, buffers)
    np.savetxt(folder / "x.csv", np.c_[np.arange(8) / 8, noise(8)], "%g", ",", header="t,v")
    savemat(folder / "x.mat", {"x": noise(8), "s": {"fs": 8000}})
    soundfile.write(folder / "x.flac", noise(8), 8000)
    (folder / "x.toml").write_text('a = 1.5\n[b]\nc = [1, "d"] # e\n')
    write_buffers(folder / "ours.mat", buffers)
    np.savez(folder / "x.npz", x=noise(8), fs=8000)
    (folder / "x.sdriq").write_bytes(sdrangel_header() + bytes(16))
    (folder / "x.tmp").write_bytes(blue(noise(8), b"SF", kind=2000, adjunct=(0, 1, 1, 4, 0, 9, 1)))
    (folder / "x.lvm").write_text(labview([range(2), range(5, 7)], "No"))
    (folder / "octave.txt").write_text(octave_text("s", {"fs": 8e3, "x": [noise(4)]}))
    return {name: (folder / name).read_bytes() for name in NAMES + HEADED}


def check(path, content):
    path.write_bytes(content)
    try:
        (read_toml if path.suffix == ".toml" else read)(path)
    except InputError as error:
        message = str(error)
    else:
        return
    assert str(path.parent) in message
    assert "\n" not in message


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=EXAMPLES)
@given(st.lists(st.tuples(st.integers(0, 999), st.binary(max_size=4), st.booleans()), max_size=4))
def test_edited_files(folder, originals, name, edits):
    content = bytearray(originals[name])
    for position, piece, overwrite in edits:
        start = position % len(content)
        content[start : start + (len(piece) if overwrite else 1)] = piece
    check(folder / name, content)


@pytest.mark.parametrize("name", HEADED)
def test_files_with_one_byte_changed_or_cut_there(folder, originals, name):
    content = originals[name]
    for position in np.random.default_rng(0).choice(min(len(content), 600), 40, replace=False):
        for tail in (b"", b"\xff" + content[position + 1 :], b"9" + content[position + 1 :]):
            check(folder / name, content[:position] + tail)


@pytest.mark.parametrize(("name", "start"), [("y.csv", b""), ("y.wav", b"RIFF\0\0\0\0WAVE")])
@settings(max_examples=EXAMPLES)
@given(st.binary(max_size=200))
def test_arbitrary_bytes(folder, name, start, content):
    check(folder / name, start + content)


@settings(max_examples=2 * EXAMPLES)
@given(st.lists(st.sampled_from(TOKENS), min_size=4, max_size=60))
def test_text_that_is_nearly_a_table(folder, tokens):
    check(folder / "y.csv", "".join(tokens).encode())


@settings(max_examples=EXAMPLES)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([b"fmt ", b"data", b"ds64", b"LIST", b"kiwi"]),
            st.sampled_from([0, 1, 16, 24, 2**31, 2**32 - 1]),
            st.binary(min_size=16, max_size=24),
        ),
        max_size=5,
    )
)
def test_chunks_with_wrong_sizes(folder, chunks):
    body = b"".join(name + size.to_bytes(4, "little") + content for name, size, content in chunks)
    check(folder / "y.wav", b"RF64\xff\xff\xff\xffWAVE" + body)
