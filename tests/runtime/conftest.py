import pytest

from gsstream.runtime.block import BLOCKS


@pytest.fixture
def register(monkeypatch):
    """Make a class the block type "mine"."""
    return lambda block_class: monkeypatch.setitem(BLOCKS._loaded, "mine", block_class)
