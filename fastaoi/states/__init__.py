"""What exploring the rules gives: the skeleton of a system's chains, and batches of rates to fill it with."""
