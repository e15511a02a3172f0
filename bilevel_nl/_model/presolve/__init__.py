"""Rewritings that keep a problem's points and come before any solver.

`steps.py` lists those that turn one plain `Problem` into another. `tidy.py` follows them, and works on rows and bounds.
"""
