"""Servers that are fitted to measured latencies."""

DEFAULT_ORDER = 40
"""The most phases of a fitted server."""
