"""An event simulator on real timestamps. It shares only `System` with the solvers, so it can check them."""
