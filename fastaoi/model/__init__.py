"""What a user describes: a system, its parameters, and the metrics to measure."""
