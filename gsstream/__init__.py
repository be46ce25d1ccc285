"""Bursty impulsive noise with the Gaussian-Student model: generate, inject and estimate it."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that importing the package does not wait for NumPy and Numba.
_HOMES = {
    "Block": "runtime.block",
    "ControlClient": "runtime.client",
    "Injector": "generation.injection",
    "inject": "generation.injection",
    "load_checkpoint": "formats.checkpoints",
    "run_block": "runtime.runner",
    "run_pipeline": "runtime.pipeline",
    "save_checkpoint": "formats.checkpoints",
    "Estimate": "estimation.result",
    "GSModel": "model.gs",
    "InputError": "errors",
    "NoiseGenerator": "generation.generator",
    "OnlineEstimator": "estimation.online",
    "fit": "estimation.batch",
    "load_model": "formats.models",
    "save_model": "formats.models",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
