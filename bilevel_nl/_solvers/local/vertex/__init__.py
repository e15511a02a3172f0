"""Frederiks and Still's local method for linear bilevel problems."""
