"""Plots. Each function draws on `ax`, or on a new pyplot figure if none is given, and returns the axes."""

from fastaoi.plots.heatmaps import heatmap
from fastaoi.plots.laws import cdf, pdf, sample_path, tail
from fastaoi.plots.sweeps import convergence, curves, optimum

__all__ = ["cdf", "convergence", "curves", "heatmap", "optimum", "pdf", "sample_path", "tail"]
