"""Each rewriting of a problem, with its way back."""
