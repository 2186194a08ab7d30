"""Plots. Each function draws on `ax`, or on a new pyplot figure if none is given, and returns the axes."""

from fastaoi.plots.heatmaps import heatmap
from fastaoi.plots.laws import cdf, sample_path, tail
from fastaoi.plots.studies import convergence, curves, optimum

__all__ = ["cdf", "convergence", "curves", "heatmap", "optimum", "sample_path", "tail"]
