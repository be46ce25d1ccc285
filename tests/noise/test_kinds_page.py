"""The model files on the page of kinds are ones that make noise."""

import re
from pathlib import Path

import numpy as np

from gsstream import NoiseGenerator, load_model


def test_the_models_of_the_kinds_page(tmp_path):
    page = (Path(__file__).parents[2] / "docs/kinds.md").read_text(encoding="utf-8")
    shapes = []
    for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL):
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        model = load_model(tmp_path / "model.toml")
        x = NoiseGenerator(model, seed=1, rate=48_000, channels=model.channels or 1).generate(99)
        assert np.all(x.std(axis=0) > 0)
        shapes.append(x.shape)
    assert shapes == [(99,), (99,), (99,), (99, 3)]
