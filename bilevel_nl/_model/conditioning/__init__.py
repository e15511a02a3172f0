"""Changes that serve accuracy, keep every variable, and are made with or without presolve.

`steps.py` lists those that turn one plain `Problem` into another. `tidy.py` follows them, and works on rows and bounds.
"""
