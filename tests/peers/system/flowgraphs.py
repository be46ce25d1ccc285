"""Real flowgraphs, run by the system's Python: one JSON request a line in, one answer a line out.

Samples travel in NPY files, and tags as [offset, key, value, source] in GNU Radio's own encoding.
"""

import json
import os
import sys
import time

import numpy as np
import pmt
from gnuradio import analog, blocks, gr, zeromq

SUFFIXES = {"complex64": "c", "float32": "f", "int16": "s"}
POLL_MILLISECONDS = 20
PUB_RATE = 200_000  # PUB has no back-pressure, so something else must pace it.


def values_of_every_type():
    table = pmt.make_dict()
    for number in range(300):
        table = pmt.dict_add(table, pmt.intern(f"entry{number}"), pmt.from_long(number))
    kinds = ("u8", "s8", "u16", "s16", "u32", "s32", "u64", "s64", "f32", "f64", "c32", "c64")
    uniform = [
        getattr(pmt, f"init_{kind}vector")(len(items), items)
        for kind in kinds
        for items in ([], [1, 2, 3])
    ]
    scalars = [
        *(pmt.PMT_T, pmt.PMT_F, pmt.PMT_NIL, pmt.intern(""), pmt.intern("größe" * 100)),
        *(pmt.from_long(-7), pmt.from_long(-(2**40)), pmt.from_uint64(2**63 + 1)),
        *(pmt.from_double(0.1), pmt.from_float(0.5), pmt.from_complex(1 - 2j)),
    ]
    time_stamp = pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(0.25))
    packet = pmt.cons(table, pmt.init_u8vector(1500, [0xF0, 0x5F, 1] * 500))
    # No empty tuple: GNU Radio 3.10 writes one, but cannot read it back.
    nested = [pmt.make_vector(3, time_stamp), pmt.make_vector(0, pmt.PMT_NIL)]
    return [*scalars, *uniform, time_stamp, table, packet, pmt.list2(*scalars[:2]), *nested]


def make_tags(offsets):
    values, tags = values_of_every_type(), []
    for number, offset in enumerate(offsets):
        tag = gr.tag_t()
        tag.offset, tag.key = offset, pmt.intern(f"key{number}")
        tag.value = values[number] if number < len(values) else pmt.from_long(number)
        tag.srcid = pmt.intern("sender") if number % 2 else pmt.PMT_F
        tags.append(tag)
    return tags


def describe(tags):
    return [
        [tag.offset, *(pmt.serialize_str(part).hex() for part in (tag.key, tag.value, tag.srcid))]
        for tag in tags
    ]


def zeromq_block(name, dtype, endpoint, pass_tags, key):
    arguments = [np.dtype(dtype).itemsize, 1, endpoint, POLL_MILLISECONDS, pass_tags, -1]
    return getattr(zeromq, name)(*arguments, *([key] if key else []))


class Flowgraphs:
    def __init__(self):
        self._running = []

    def _start(self, *chain):
        graph = gr.top_block()
        graph.connect(*chain)
        graph.start()
        self._running.append((graph, chain))

    def send(self, pattern, path, pass_tags=False, key="", tag_offsets=(), endpoint=None):
        """Repeat a file's samples, and the tags among them, into a ZMQ sink."""
        samples, tags = np.load(path), make_tags(tag_offsets)
        source = getattr(blocks, f"vector_source_{SUFFIXES[samples.dtype.name]}")
        sink = zeromq_block(
            f"{pattern}_sink", samples.dtype, endpoint or "tcp://127.0.0.1:*", pass_tags, key
        )
        pace = [blocks.throttle(samples.itemsize, PUB_RATE)] if pattern == "pub" else []
        self._start(source(samples.tolist(), True, 1, tags), *pace, sink)
        return {"endpoint": sink.last_endpoint(), "tags": describe(tags)}

    def receive(self, pattern, endpoint, dtype, count, path, pass_tags=False, key="", most=None):
        """Store `count` samples of a ZMQ source that takes at most `most` at a time."""
        source = zeromq_block(f"{pattern}_source", dtype, endpoint, pass_tags, key)
        if most:
            source.set_max_noutput_items(most)
        return self._store(source, dtype, count, path)

    def noise(self, amplitude, dtype, count, path):
        source = getattr(analog, f"noise_source_{SUFFIXES[dtype]}")
        return self._store(source(analog.GR_GAUSSIAN, amplitude, 7), dtype, count, path)

    def _store(self, source, dtype, count, path):
        sink = getattr(blocks, f"vector_sink_{SUFFIXES[dtype]}")()
        self._start(source, blocks.head(np.dtype(dtype).itemsize, count), sink)
        while sink.nitems_read(0) < count:
            time.sleep(0.01)
        np.save(path, np.array(sink.data(), dtype))
        return {"tags": describe(sink.tags())}


if __name__ == "__main__":
    os.dup2(2, 1)  # GNU Radio logs to standard output, and a failed test should show that.
    flowgraphs = Flowgraphs()
    for line in sys.stdin:
        request = json.loads(line)
        print("answer", json.dumps(getattr(flowgraphs, request.pop("op"))(**request)), flush=True)
