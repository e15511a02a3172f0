"""Each rewriting of a problem. A file opens with its formulas, whether it is exact, and the way back.

forms.py keeps those that several solvers share. builder.py, networks.py and strong_duality.py are parts of others.
"""
