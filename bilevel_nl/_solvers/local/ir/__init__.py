"""Inexact restoration.

algorithm.py has the paper's loop, on the problem of system.py. Its steps are in restoration.py (2), tangent.py and
subproblem.py (3 to 5), acceptance.py (6 and 7) and stopping.py.

complementarity.py has our variant for an MPEC or a large follower. It restores by newton.py and factors.py, and steps
first along the central path (central.py, reduced.py) and then on branches (branches.py). warm_start.py lends the
central path to auto.
"""
