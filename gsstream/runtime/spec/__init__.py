"""Everything that is said about one running block: its own settings, and how it is connected."""

from gsstream.runtime.spec.keys import BlockSpec
from gsstream.runtime.spec.reading import build_spec

__all__ = ["BlockSpec", "build_spec"]
