"""A simulator on real timestamps. Of the solvers' model it uses only `System` and the rule, so it can check them."""
