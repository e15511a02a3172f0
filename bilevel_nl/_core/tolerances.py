"""The tolerances on which several parts must agree, each with its reason.

One that serves a single file is named at the top of that file. Unless it says otherwise, a tolerance applies to the
scaled problem, in which variables, rows and objectives are of order one. docs/results.md states those that users see.
"""

# Floating point

EPSILON = 2.0**-52  # the spacing of doubles at one
ROUNDING = 32 * EPSILON  # relative to a sum's terms: a sum this small may be zero in the decimal data
INFINITE = 1e20  # what modelling tools and solvers write for "no bound"

# Subproblems

LP_TOLERANCE = 1e-9  # asked of HiGHS, on rows and reduced costs; a thousandth of what the final check allows
# Of each KKT condition, relative to its own terms, where a point must lie exactly on a tie or a limit.
# It is near the least that a solve of some hundred rows reaches.
LAST_DIGITS = 1e-12

# The follower

RESPONSE_FEASIBILITY = 1e-9  # by which a response may miss its rows: no less than the LP solver leaves
RESPONSE_TIE = 1e-10  # relative to max(1, |f|): responses this near in value are equally good
NEAR_TIE = 1e-7  # of a reduced cost's terms: what the final check lets pass as a tie
TRUE_TIE = 1e-9  # what a pessimistic leader must allow for; a follower that prefers a response by more will take it

# The final check

FEASIBILITY = 1e-6  # by which a row, bound, pair or integer may be missed: the usual default of solvers
POINT_ACCURACY = 1e-7  # of a variable that is neither an integer nor on a bound, relative to its size
