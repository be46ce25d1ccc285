"""Each library reads its environment once in a process, so the stand-ins are set up once too."""

from ctypes.util import find_library
from importlib.util import find_spec

import pytest

from tests.devices.stand_ins import alsa_environment, can_build_driver, soapy_environment


def _use(environment):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, value)
        yield


@pytest.fixture(scope="session")
def soapy_driver(tmp_path_factory):
    if not can_build_driver():
        pytest.skip("g++ or SoapySDR's headers are not installed")
    yield from _use(soapy_environment(tmp_path_factory.mktemp("soapy")))


@pytest.fixture
def radio(soapy_driver, tmp_path):
    """The address of a test radio that writes into the test's folder."""
    return lambda arguments="", query="": f"soapy://test,folder={tmp_path},{arguments}?{query}"


@pytest.fixture(scope="session")
def alsa_folder(tmp_path_factory):
    if not (find_library("portaudio") and find_spec("sounddevice")):
        pytest.skip("PortAudio or sounddevice is not installed")
    folder = tmp_path_factory.mktemp("alsa")
    for _ in _use(alsa_environment(folder)):
        yield folder


@pytest.fixture
def card(alsa_folder):
    """The folder of the sound devices' files."""
    for name in ("heard", "played", "second"):
        (alsa_folder / f"{name}.raw").write_bytes(b"")
    return alsa_folder
