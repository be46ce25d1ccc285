"""Noise for training, made by several workers, in which no item comes twice.

An item depends only on the seed and its number, so each worker asks for the numbers that it is
given. The class also serves as a PyTorch dataset, in a DataLoader with batch_size=None.
"""

from multiprocessing import get_context

import numpy as np

import gsstream

BATCH, LENGTH, BATCHES_IN_AN_EPOCH = 128, 1024, 4


class NoiseBatches:
    def __init__(self, epoch):
        self.noise = gsstream.NoiseGenerator(gsstream.load_model("shrimp-twin"), seed=7)
        self.first = epoch * BATCHES_IN_AN_EPOCH

    def __len__(self):
        return BATCHES_IN_AN_EPOCH

    def __getitem__(self, number):
        return self.noise.batch(BATCH, LENGTH, start=(self.first + number) * BATCH)


if __name__ == "__main__":
    seen = []
    with get_context("spawn").Pool(2) as workers:
        for epoch in range(3):
            batches = NoiseBatches(epoch)
            seen += workers.map(batches.__getitem__, range(len(batches)))
    items = np.concatenate(seen)
    print(f"{len(items)} items, of which {len({item.tobytes() for item in items})} differ")
