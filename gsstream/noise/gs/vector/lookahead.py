"""Samples of one law, computed in blocks ahead of the caller and handed out in any pieces."""

import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from gsstream.noise.gs.vector.lanes import TILE, Block
from gsstream.noise.gs.vector.simd import LANES
from gsstream.noise.gs.vector.step import Law

# Long lanes spend less on their seams, but one call pays for a whole block, and a short one stays
# in the processor's cache.
_QUICK_BLOCK = 1 << 13
_CACHED_BLOCK = 1 << 18
_LARGEST_BLOCK = 1 << 20
_WORTH_A_THREAD = 1 << 16
# A lane should be this many times as long as the part of it that is mended.
_LANE_TO_SEAM = 16


class Lookahead:
    """The stream from `index` on. With several threads, each computes whole blocks from a guess."""

    def __init__(self, law: Law, seed: int, index: int, past: np.ndarray, threads: int) -> None:
        self.law, self._seed, self._threads = law, seed, threads
        self._first = self._end = self._planned = index
        self._samples = past  # of the present block, with those of its past in front
        self._position = len(past)
        self._block: Block | None = None
        self._mended = 0  # steps, in the latest block
        self._queue: deque[tuple[int, Block, Future[None]]] = deque()
        self._pool: ThreadPoolExecutor | None = None
        self._process = os.getpid()

    @property
    def inherited(self) -> bool:
        """Whether its threads were left behind by a fork."""
        return self._pool is not None and self._process != os.getpid()

    def take(self, wanted: int, request: int) -> np.ndarray:
        """A view of up to `wanted` next samples, part of a request of `request`."""
        if self._position == len(self._samples):
            self._block = self._next_block(self._block_size(wanted, request))
            self._samples, self._position = self._block.with_past, TILE
            self._end, self._mended = self._end + len(self._samples) - TILE, self._block.mended
        piece = self._samples[self._position : self._position + wanted]
        self._position += len(piece)
        return piece

    def recent(self, count: int) -> np.ndarray:
        """A copy of the last `count` samples before the next one, at most `TILE`."""
        return self._samples[self._position - count : self._position].copy()

    def _block_size(self, wanted: int, request: int) -> int:
        order = self.law.depth + 1
        # Looking no further ahead than earlier requests went wastes little if the law changes.
        likely_used = max(wanted, max(self._end, self._planned) - self._first - (request - wanted))
        prompt = max(_QUICK_BLOCK, 2 * order * request)
        cached = _CACHED_BLOCK if self.law.depth else _WORTH_A_THREAD
        efficient = max(cached, 1 << (_LANE_TO_SEAM * LANES * self._mended).bit_length())
        size = min(likely_used, prompt, efficient, _LARGEST_BLOCK * 2 // max(self.law.width, 2))
        return size if size <= TILE else Block.rounded(size)  # The first lane needs no mending.

    def _next_block(self, size: int) -> Block:
        past = self._samples[-TILE:].copy()
        if not self._queue:
            self._planned = self._end
        if self._threads > 1 and size >= _WORTH_A_THREAD:
            self._pool = self._pool or ThreadPoolExecutor(self._threads, "gsstream-noise")
            self._process = os.getpid()
            while len(self._queue) <= self._threads:
                block, index = self._room_for(size), self._planned
                work = self._pool.submit(block.compute, self.law, self._seed, index, past, size)
                self._queue.append((index, block, work))
                self._planned += size
        if self._queue and self._queue[0][0] == self._end:
            _, block, work = self._queue.popleft()
            work.result()
            block.follow(past)
            return block
        if self._queue:  # The block before ended early.
            size = self._queue[0][0] - self._end
        block = self._room_for(size)
        block.compute(self.law, self._seed, self._end, past, size)
        return block

    def _room_for(self, size: int) -> Block:
        """The spent block if it is large enough, or else a new one."""
        spent, self._block = self._block, None
        return spent if spent and spent.capacity >= size else Block(size, self.law.width)
