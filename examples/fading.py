"""A transmitter for `gsstream margin`: GNU Radio's Rayleigh fading on a file of complex floats.

    python3 fading.py SEED IN OUT

Run it with the Python that has GNU Radio.
"""

import sys

from gnuradio import blocks, channels, gr

DOPPLER = 1e-3  # the largest shift, over the sample rate

seed, clean, faded = sys.argv[1:]
graph = gr.top_block()
graph.connect(
    blocks.file_source(gr.sizeof_gr_complex, clean),
    channels.fading_model(8, DOPPLER, False, 0, int(seed)),
    blocks.file_sink(gr.sizeof_gr_complex, faded),
)
graph.run()
