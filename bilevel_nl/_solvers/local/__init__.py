"""Solvers that find a point, and at best prove it stationary."""
