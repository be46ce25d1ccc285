"""Plots of noise on matplotlib axes, for real and complex samples."""

from gsstream.plots.curves import plot_cil, plot_exceedance, plot_icl, plot_spectrum, plot_waveform

__all__ = ["plot_cil", "plot_exceedance", "plot_icl", "plot_spectrum", "plot_waveform"]
