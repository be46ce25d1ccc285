"""Puts the blocks where GNU Radio Companion looks for a user's own."""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from gsstream.cli.companion import gsstream_grc
from gsstream.formats.storage.atomic import write_atomically
from gsstream.noise.model_files import DEFAULT_PRESET
from gsstream.noise.preset_groups import preset_groups

_MODULE = "gsstream_grc"
_UNFILLED = 'PYTHON, PYTHONPATH = sys.executable, ""'
_SHARED_HELP = """
Model: a preset, or the path of a model file.
Alpha, Rho: the tail index and the background's weight; None keeps the model's own.
More Parameters: a dict of any others, such as {'gamma_s': 4} or {'parts.stable.alpha': 1.7}.
Seed: None draws a fresh one, and prints it.

All but the type and the seed may be variables, and then change while the flowgraph runs."""
_SOURCE_HELP = """Bursty impulsive noise from gsstream.

Amplitude: the RMS of the background, as for the Noise Source; None keeps the model's scales."""
_INJECTOR_HELP = """Adds bursty impulsive noise from gsstream to a signal.

SNR: the signal's power over the background's; None keeps the model's scales.
Signal Power: the mean of |x|^2; None measures it where the signal is active."""
_SUPPRESSOR_HELP = """Takes bursts out of a signal, ahead of any receiver. It needs no setting.

Delay: the most samples by which the output may lag. It lags by 1536, or else by 768 or 384.
Suppressor On: False only delays the signal. It may be a variable."""


def library_folder() -> Path:
    """The folder of the user's own blocks. Later GNU Radio prefers a new one, if it exists."""
    for stated in filter(None, os.environ.get("GRC_HIER_PATH", "").split(os.pathsep)):
        return Path(os.path.expandvars(stated)).expanduser()
    older = Path.home() / ".grc_gnuradio"
    if stated := os.environ.get("GR_STATE_PATH", ""):
        return older if older.is_dir() and not os.path.isdir(stated) else Path(stated)
    newer = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "gnuradio")
    return newer if newer.is_dir() else older


def install_blocks(folder: Path) -> None:
    """Write the blocks and their module, which will start this Python."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in _files(folder.absolute()).items():
        write_atomically(folder / name, text.encode())


def remove_blocks(folder: Path) -> None:
    """Delete what `install_blocks` wrote."""
    for name in _files(folder):
        (folder / name).unlink(missing_ok=True)


def _files(folder: Path) -> dict[str, str]:
    entries = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    python = sys.executable, os.pathsep.join(map(os.path.abspath, entries))
    module = Path(gsstream_grc.__file__).read_text(encoding="utf-8")
    source = [_parameter("amplitude", "Amplitude", "1")]
    injector = [
        _parameter("snr_db", "SNR (dB)", "20"),
        _parameter("signal_power", "Signal Power", "None", hide="part"),
    ]
    delay = _parameter("delay", "Delay", "None", hide="part")
    switch = _parameter("suppressor_on", "Suppressor On", "True")
    blocks = [
        _noise_block("source", source, _SOURCE_HELP, folder),
        _noise_block("injector", injector, _INJECTOR_HELP, folder),
        _block("suppressor", [switch], delay, _SUPPRESSOR_HELP, folder),
    ]
    # JSON is a subset of YAML.
    return {f"{block['id']}.block.yml": json.dumps(block, indent=2) for block in blocks} | {
        f"{_MODULE}.py": module.replace(_UNFILLED, f"PYTHON, PYTHONPATH = {python!a}")
    }


def _parameter(name: str, label: str, default: str, **more: Any) -> dict[str, Any]:
    return {"id": name, "label": label, "dtype": "raw", "default": default, **more}


def _noise_block(role: str, level: list[dict[str, Any]], help: str, folder: Path) -> dict[str, Any]:
    live = [
        # No parameter that takes free text may have `options`: the Qt interface then ignores it.
        _parameter("model", "Model", DEFAULT_PRESET, dtype="string"),
        *level,
        _parameter("alpha", "Alpha", "None", hide="${ 'part' if alpha is None else 'none' }"),
        _parameter("rho", "Rho", "None", hide="${ 'part' if rho is None else 'none' }"),
        _parameter("parameters", "More Parameters", "{}", hide="part"),
        _parameter("rate", "Sample Rate", "samp_rate", hide="part"),
        _parameter("noise_on", "Noise On", "True", hide="part"),
    ]
    seed = _parameter("seed", "Seed", "None", hide="part")
    groups = (f"{heading}: {', '.join(names)}." for heading, names in preset_groups().items())
    help = "\n".join((f"{help}{_SHARED_HELP}", "", "Presets", *groups))
    return _block(role, live, seed, help, folder)


def _block(
    role: str, live: list[dict[str, Any]], fixed: dict[str, Any], help: str, folder: Path
) -> dict[str, Any]:
    # Companion keeps the name `enabled` for itself.
    keywords = {p["id"]: "enabled" if p["id"].endswith("_on") else p["id"] for p in live}
    made_with = {fixed["id"]: fixed["id"]} | keywords
    settings = ", ".join(f"{keyword}=${{{name}}}" for name, keyword in made_with.items())
    # In a callback, Companion puts `self.` before every word that names a variable, keywords too.
    quoted = ", ".join(f"'{keyword}': ${{{name}}}" for name, keyword in keywords.items())
    types = {"options": ["complex", "float"], "option_attributes": {"np": ["complex64", "float32"]}}
    port = [{"domain": "stream", "dtype": "${type}"}]
    # The template language must find none of its own signs in the folder's name.
    place = re.sub(r"[$%#<]", lambda sign: rf"\x{ord(sign[0]):02x}", ascii(str(folder)))
    return {
        "id": f"gsstream_noise_{role}",
        "label": f"GS Noise {role.title()}",
        "category": "[gsstream]",
        "flags": ["python"],
        "parameters": [
            _parameter("type", "Type", "complex", dtype="enum", hide="part", **types),
            *live,
            fixed,
        ],
        "inputs": [] if role == "source" else port,
        "outputs": port,
        "templates": {
            "imports": f"import sys; sys.path.append({place})\nimport {_MODULE}",
            "make": f"{_MODULE}.noise_{role}('${{type.np}}', {settings})",
            "callbacks": [f"configure(**{{{quoted}}})"],
        },
        "documentation": help,
        "file_format": 1,
    }
