"""What the checkpoints and the users' own blocks of earlier releases rely on."""

from functools import cache
from pkgutil import resolve_name
from typing import Any

from gsstream.noise.base import model_to_table
from gsstream.noise.model_files import load_model
from gsstream.runtime.block import BLOCKS, Block

# Presets that were fitted anew since. A checkpoint knows its block by the settings, in which a
# preset stands as its parameters. A resumed run goes on with the model in its state.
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


def block_type(name: Any) -> Any:
    """An estimator may be called a monitor, as its command is, unless a plugin has that name."""
    return "estimator" if name == "monitor" and name not in BLOCKS else name


def find_block(type_name: object) -> type[Block]:
    """The block class of this name, with all the declarations that the runtime reads."""
    return _with_declarations(BLOCKS.find(block_type(type_name)))


@cache
def _with_declarations(block_class: type[Block]) -> type[Block]:
    """Release 0.2.0 inferred what a block needs from its `Settings`, so its blocks declare less."""
    implied: dict[str, Any] = {}
    if not block_class.takes_model and hasattr(block_class.Settings, "build_model"):
        implied |= {"takes_model": True, "follows": block_class.follows or ("twin", "model")}
    if not block_class.takes_antenna and "antenna" in block_class.setting_names():
        implied["takes_antenna"] = True
    if implied:
        block_class = type(block_class.__name__, (block_class,), implied)
    if block_class.publishes_estimates and not (
        block_class.publishes and "save" in block_class.setting_names()
    ):
        return resolve_name("gsstream_blocks.estimates:as_estimate_block")(block_class)
    return block_class


def with_present_presets(settings: Any) -> Any:
    """Settings, with the present parameters wherever they hold those of an earlier preset."""
    for name, earlier in _AS_IN_RELEASE_0_1.items():
        if settings == earlier:
            return model_to_table(load_model(name))
    if isinstance(settings, dict):
        # Release 0.3.0 gave this key to recordings, and to the twins among the presets.
        kept = (key for key in settings if key != "measured_background")
        return {key: with_present_presets(settings[key]) for key in kept}
    if isinstance(settings, list):
        return [with_present_presets(value) for value in settings]
    return settings
