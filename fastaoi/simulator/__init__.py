"""A simulator on real timestamps. It shares only `System` and its rule with the solvers, so it can check them."""
