"""Descents from many starts, for method=auto."""
