"""Euclidean norms and second-order cones in a follower's functions, however they are written.

terms.py reads the expression graph, squares.py writes a quadratic as squares, and reading.py takes the norms out of
each follower's functions. The result is a `Norms` (norms.py). Cones that are written with squares come here as norms,
from presolve/cones.py.
"""
