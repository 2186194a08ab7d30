"""Questions that take many solves: metrics in batches, the best freeze and convergence in k."""
