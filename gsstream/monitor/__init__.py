"""The monitor: one front end, one change alarm, the analysers behind them, and their report."""
