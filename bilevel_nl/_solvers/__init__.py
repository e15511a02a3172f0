"""Everything that solves a whole problem. methods.py says where each value of `method` is."""
