import pytest

# The client's own assertions are the checks, so their failures should show values too.
pytest.register_assert_rewrite(
    *(f"tests.release.client{part}" for part in ("", "_modules", "_commands", "_sockets"))
)
