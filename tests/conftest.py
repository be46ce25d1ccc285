import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recordings():
    folder = os.environ.get("GSSTREAM_RECORDINGS")
    if not folder:
        pytest.skip("GSSTREAM_RECORDINGS does not name the folder of outside recordings")
    return Path(folder).resolve()
