"""Rewritings of the problem that keep its points and come before any solver."""
