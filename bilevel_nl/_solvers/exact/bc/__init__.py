"""Branch-and-cut for integer followers."""
