"""Logs of latencies. `reading` tells a file's form, each form gives a `Found`, and that becomes a `Trace`."""
