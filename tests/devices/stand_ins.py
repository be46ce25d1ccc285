"""The environments in which SoapySDR and PortAudio find only our stand-ins."""

import os
import shutil
import subprocess
from pathlib import Path

DRIVER = Path(__file__).with_name("driver.cpp")


def can_build_driver():
    return bool(shutil.which("g++")) and os.path.exists("/usr/include/SoapySDR/Device.hpp")


def soapy_environment(folder):
    """Build the test driver. An empty root hides the system's, some of which search the network."""
    for name in ("modules", "root"):
        (folder / name).mkdir()
    module = folder / "modules/test.so"
    subprocess.run(["g++", "-shared", "-fPIC", DRIVER, "-o", module, "-lSoapySDR"], check=True)
    return {"SOAPY_SDR_PLUGIN_PATH": str(module.parent), "SOAPY_SDR_ROOT": str(folder / "root")}


def alsa_environment(folder):
    """Each device reads `heard.raw`, unpaced. `default` writes `played.raw`."""
    files = f'type file slave.pcm null format raw infile "{folder}/heard.raw"'
    (folder / "alsa.conf").write_text(
        "pcm.null { type null }\n"
        f'pcm.default {{ {files} file "{folder}/played.raw" }}\n'
        f'pcm.second {{ {files} file "{folder}/second.raw" }}\n'
        f'pcm.microphone {{ {files} file "{folder}/copy.raw" }}\n'
    )
    # PortAudio also asks for a JACK server, and must not find the user's.
    return {"ALSA_CONFIG_PATH": str(folder / "alsa.conf"), "JACK_DEFAULT_SERVER": "gsstream-none"}
