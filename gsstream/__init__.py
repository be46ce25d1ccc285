"""Bursty impulsive noise with the Gaussian-Student model: generate, inject and estimate it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gsstream import aliases

__version__ = "0.1.0"

aliases.install()

if TYPE_CHECKING:
    from gsstream.errors import InputError as InputError
    from gsstream.estimation.fit import fit as fit
    from gsstream.estimation.gs.online.estimator import OnlineEstimator as OnlineEstimator
    from gsstream.estimation.result import Estimate as Estimate
    from gsstream.formats.storage.checkpoints import load_checkpoint as load_checkpoint
    from gsstream.formats.storage.checkpoints import save_checkpoint as save_checkpoint
    from gsstream.injection.injector import Injector as Injector
    from gsstream.injection.injector import inject as inject
    from gsstream.noise.base import NoiseModel as NoiseModel
    from gsstream.noise.draws import SimpleEngine as SimpleEngine
    from gsstream.noise.generator import NoiseGenerator as NoiseGenerator
    from gsstream.noise.gs.model import GSModel as GSModel
    from gsstream.noise.model_files import load_model as load_model
    from gsstream.noise.model_files import save_model as save_model
    from gsstream.runtime.block import Block as Block
    from gsstream.runtime.control.client import ControlClient as ControlClient
    from gsstream.runtime.pipeline.supervisor import run_pipeline as run_pipeline
    from gsstream.runtime.runner import run_block as run_block

# Loaded on first use, so that importing the package does not wait for NumPy and Numba.
_HOMES = {
    "Block": "runtime.block",
    "ControlClient": "runtime.control.client",
    "Estimate": "estimation.result",
    "GSModel": "noise.gs.model",
    "Injector": "injection.injector",
    "InputError": "errors",
    "NoiseGenerator": "noise.generator",
    "NoiseModel": "noise.base",
    "OnlineEstimator": "estimation.gs.online.estimator",
    "SimpleEngine": "noise.draws",
    "fit": "estimation.fit",
    "inject": "injection.injector",
    "load_checkpoint": "formats.storage.checkpoints",
    "load_model": "noise.model_files",
    "run_block": "runtime.runner",
    "run_pipeline": "runtime.pipeline.supervisor",
    "save_checkpoint": "formats.storage.checkpoints",
    "save_model": "noise.model_files",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
