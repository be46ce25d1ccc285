"""Runs the compiled example, with more blocks of the library beside it, and saves what came out.

It prints the tags that passed, and the processes that ran before and after.
"""

import importlib.util
import json
import os
import sys
import time

import numpy as np
from gnuradio import blocks, gr
from PyQt5 import Qt

sys.path.insert(0, "build")
import ending
import noise_blocks

assert importlib.util.find_spec("gsstream") is None


def children():
    with open(f"/proc/self/task/{os.getpid()}/children") as listed:
        return listed.read().split()


def fresh(sink, count=200_000):
    """Samples made from now on; the first of those that arrive were under way already."""
    start = sink.nitems_read(0) + 20_000
    while sink.nitems_read(0) < start + count:
        time.sleep(0.01)
    return np.array(sink.data()[start : start + count])


# A flowgraph that ends by itself.
graph = ending.ending()
tags = [gr.python_to_tag({"offset": 70_001, "key": gr.pmt.intern("k"), "value": gr.pmt.PMT_T})]
graph.clean.set_data(np.ones(100_003, np.complex64), tags)
running = children()
graph.run()
found = {"injected": graph.injected.data(), "made": graph.made.data()}
found["cleaned"] = graph.cleaned.data()
tags = [tag.offset for sink in (graph.injected, graph.cleaned) for tag in sink.tags()]
facts = {"running": len(running), "tags": tags}
facts["left"] = children()

# The example, and its sliders.
application = Qt.QApplication([])
window, added = noise_blocks.noise_blocks(), blocks.vector_sink_c()
difference = blocks.sub_cc()
window.connect(window.noise, (difference, 0))
window.connect(window.throttle, (difference, 1))
window.connect(difference, added)
window.throttle.set_sample_rate(1e6)
window.start()
found["first"] = fresh(added)
for name, value in (("snr_db", 35), ("alpha", 1.8)):
    slider = getattr(window, f"_{name}_win").findChild(Qt.QSlider)
    slider.setValue(round(getattr(window, f"_{name}_range").demap_range(value)))
found["slid"] = fresh(added)
window.set_alpha(-1)
found["refused"] = fresh(added)
window.stop()
window.wait()
facts["left"] += children()

np.savez("found.npz", **found)
print(json.dumps(facts))
