"""The two solvers, what they share, and the choice between them."""
