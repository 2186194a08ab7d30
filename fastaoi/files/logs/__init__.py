"""Logs of latencies. `reading` tells a file's form, each form gives `Entries`, and `accounting` makes them a trace."""
