"""Measured latencies, and the servers that are fitted to them."""
