"""The thresholds of the rule in rule.py that several files share. All apply to the scaled problem."""

# The largest coefficient of a row over its smallest. A tolerance of 1e-9 on the row then lets only about a thousandth
# of the smallest term leak through.
TRUSTED_SPREAD = 2e6
TRUSTED_SIZE = 1e12  # of a limit or a nonlinear term; SCIP begins to round sums off at 1e15
WIDE_RANGE = 1e4  # over a wider range of a variable, a slope below the tolerance may add up to a visible amount
EQUAL_BUT_FOR_ROUNDING = 1e-13  # relative: numbers this near are meant to be equal, and their difference is no margin
