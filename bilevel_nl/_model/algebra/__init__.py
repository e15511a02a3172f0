"""Sparse matrices, functions with their derivatives, and what can be told from their form."""
