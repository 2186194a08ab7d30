"""Absorbing chains as CSR matrices: a user's own, or a skeleton lifted over the freeze's phases."""
