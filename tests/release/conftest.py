import lzma
import shutil

import pytest

from tests.release.make_fixtures import V1

# The client's own assertions are the checks, so their failures should show values too.
pytest.register_assert_rewrite(
    *(f"tests.release.client{part}" for part in ("", "_modules", "_commands", "_sockets", "_v2"))
)


@pytest.fixture
def enter_copy(tmp_path, monkeypatch):
    """Work in an unpacked copy of one folder of a release's files."""

    def enter(folder, release=V1):
        shutil.copytree(release / folder, tmp_path, dirs_exist_ok=True)
        for path in tmp_path.glob("*.xz"):
            path.with_suffix("").write_bytes(lzma.decompress(path.read_bytes()))
        monkeypatch.chdir(tmp_path)

    return enter
