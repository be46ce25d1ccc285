"""Bursty impulsive noise with the Gaussian-Student model: generate, inject and estimate it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from gsstream.errors import InputError as InputError
    from gsstream.estimation.batch import fit as fit
    from gsstream.estimation.online import OnlineEstimator as OnlineEstimator
    from gsstream.estimation.result import Estimate as Estimate
    from gsstream.formats.checkpoints import load_checkpoint as load_checkpoint
    from gsstream.formats.checkpoints import save_checkpoint as save_checkpoint
    from gsstream.formats.models import load_model as load_model
    from gsstream.formats.models import save_model as save_model
    from gsstream.generation.generator import NoiseGenerator as NoiseGenerator
    from gsstream.generation.injection import Injector as Injector
    from gsstream.generation.injection import inject as inject
    from gsstream.model.gs import GSModel as GSModel
    from gsstream.runtime.block import Block as Block
    from gsstream.runtime.client import ControlClient as ControlClient
    from gsstream.runtime.pipeline import run_pipeline as run_pipeline
    from gsstream.runtime.runner import run_block as run_block

# Loaded on first use, so that importing the package does not wait for NumPy and Numba.
_HOMES = {
    "Block": "runtime.block",
    "ControlClient": "runtime.client",
    "Estimate": "estimation.result",
    "GSModel": "model.gs",
    "Injector": "generation.injection",
    "InputError": "errors",
    "NoiseGenerator": "generation.generator",
    "OnlineEstimator": "estimation.online",
    "fit": "estimation.batch",
    "inject": "generation.injection",
    "load_checkpoint": "formats.checkpoints",
    "load_model": "formats.models",
    "run_block": "runtime.runner",
    "run_pipeline": "runtime.pipeline",
    "save_checkpoint": "formats.checkpoints",
    "save_model": "formats.models",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
