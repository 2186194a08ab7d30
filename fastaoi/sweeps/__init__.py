"""Sweeps: which points, how the work is spread, and how a long run survives."""
