"""The block at the end of a stream."""

import numpy as np

from gsstream.runtime.block import Block


class Sink(Block):
    """Hands samples to its outputs as they are: it records, converts, relays or only counts."""

    takes_channels = True

    def process(self, samples: np.ndarray) -> np.ndarray:
        return samples
