"""Bursty impulsive noise: fit a twin to it, generate it, inject it and monitor it."""

import lazy_loader

from gsstream import aliases

__version__ = "0.3.0"

aliases.install()

# The public names are listed in __init__.pyi. They load on first use, so that importing the
# package does not wait for NumPy and Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
