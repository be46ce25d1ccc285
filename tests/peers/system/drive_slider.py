"""Runs a compiled noise_slider.py, and works its window as standard input says.

`slide DB` moves the slider. `error START COUNT` gives the median distance of those received samples
from their QPSK points. Each is answered from the GUI's thread, on standard error.
"""

import os
import runpy
import sys

import numpy as np
from gnuradio import blocks
from PyQt5 import Qt

sys.path.insert(0, os.path.dirname(sys.argv[1]))
compiled = runpy.run_path(sys.argv[1])


class Driven(compiled["noise_slider"]):
    def __init__(self):
        super().__init__()
        self._received = blocks.vector_sink_c()
        self.connect(self.from_gsstream, self._received)
        self._orders = Qt.QSocketNotifier(0, Qt.QSocketNotifier.Read)
        self._orders.activated.connect(self._obey)

    def _obey(self):
        words = sys.stdin.readline().split()
        if words:
            getattr(self, f"_{words[0]}")(*map(int, words[1:]))
        else:
            self._orders.setEnabled(False)
            self.close()

    def _slide(self, snr_db):
        slider = self._snr_db_win.findChild(Qt.QSlider)
        slider.setValue(round(self._snr_db_range.demap_range(snr_db)))
        print(f"slid to {self.snr_db:g}", file=sys.stderr, flush=True)

    def _error(self, start, count):
        if self._received.nitems_read(0) < start + count:
            Qt.QTimer.singleShot(20, lambda: self._error(start, count))
            return
        rails = np.array(self._received.data()[start : start + count]).view(float)
        print(f"error {np.median(abs(abs(rails) - 1))}", file=sys.stderr, flush=True)


compiled["main"](Driven)
