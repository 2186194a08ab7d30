"""What is modelled: the system, the rules that it follows, and the skeleton that they span."""
