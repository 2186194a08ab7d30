"""What a solve returns, whichever engine made it."""
