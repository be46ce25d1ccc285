import numpy as np

from gsstream import NoiseGenerator, load_model


def noise_with_changes(seed, count, changes):
    """What a source of the default model must make, worked out without the runtime."""
    noise, pieces = NoiseGenerator(load_model("paper"), seed=seed), []
    for change in sorted(changes, key=lambda change: change["at"]):
        pieces.append(noise.generate(change["at"] - noise.index))
        noise.set_model(noise.model.replace(**change["params"]))
    return np.concatenate([*pieces, noise.generate(count - noise.index)])
