"""`solve`, and the laws that it returns, whichever engine made them."""
