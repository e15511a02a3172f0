"""The structure of a problem, as plain facts. Each is worked out here alone, when it is first read, and then kept.

Unless it says otherwise, a fact is of the problem as written: x*y - y*x is still a product. That errs towards the more
general kind.
"""
