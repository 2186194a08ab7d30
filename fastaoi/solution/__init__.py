"""`solve`, and the distributions that it returns, whichever engine made them."""
