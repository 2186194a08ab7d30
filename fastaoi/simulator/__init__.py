"""A simulator on real timestamps. It shares with the solvers only `System`, the rules and how they are asked."""
