"""Measured latencies, and the servers that are fitted to them."""

DEFAULT_ORDER = 40
"""The most phases of a fitted server."""
