import pytest

from gsstream.estimation.twin import channels, fit, result
from gsstream.estimation.twin.search import QUICK, Effort
from gsstream.monitor import twin as online


@pytest.fixture
def hurried(monkeypatch):
    """Shorter simulations, for tests that do not hold the fit to its full accuracy."""
    for module in (fit, channels):
        monkeypatch.setattr(module, "THOROUGH", QUICK)
    monkeypatch.setattr(online, "QUICK", Effort((1,), [(1 << 16, 0.8)] * 5, [(1 << 16, 0.5)] * 2))
    monkeypatch.setattr(channels, "_JOINT_STEPS", 2)
    monkeypatch.setattr(channels, "_LAST_STEPS", QUICK.refine)
    monkeypatch.setattr(channels, "_MATCHING_SAMPLES", 1 << 18)
    monkeypatch.setattr(result, "_REPLICAS", 3)
    monkeypatch.setattr(result, "_FEWEST_SCORED", 1 << 19)
