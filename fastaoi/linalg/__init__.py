"""Linear algebra on Markov chains, for many systems of one shape at once. The first axis is always the system."""
