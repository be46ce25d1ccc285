"""Presets that were fitted anew after a release, whose checkpoints must still resume.

A checkpoint knows its block by the settings, in which a preset stands as its parameters. Its state
holds the model too, so a resumed run goes on with the model that it began with.
"""

from typing import Any

from gsstream.noise.base import model_to_table
from gsstream.noise.model_files import load_model

_AS_IN_RELEASE_0_1 = {
    "shrimp-hawaii": {
        "kind": "gs",
        "alpha": 2.4179,
        "gamma_g": 0.0024351,
        "gamma_s": 0.0047273,
        "rho": 0.92792,
        "correlation": [1.0, -0.6883, 0.2562],
    },
}


def with_present_presets(settings: Any) -> Any:
    """Settings, with the present parameters wherever they hold those of an earlier preset."""
    for name, earlier in _AS_IN_RELEASE_0_1.items():
        if settings == earlier:
            return model_to_table(load_model(name))
    if isinstance(settings, dict):
        return {key: with_present_presets(value) for key, value in settings.items()}
    if isinstance(settings, list):
        return [with_present_presets(value) for value in settings]
    return settings
