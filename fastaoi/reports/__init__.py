"""Tables for a terminal and for a notebook. They format what they are handed, and solve nothing."""
