"""What knows nothing of AoI: Markov chains, Poisson weights, Chebyshev series, and searches for roots and minima."""
