"""The codes in a .nl file's segments, which the reader and the writer share."""

# What opens a line of the r and b segments, and which numbers follow it.
BOUND_RANGE = "0"  # the lower and the upper limit
BOUND_ABOVE = "1"  # the upper limit
BOUND_BELOW = "2"  # the lower limit
BOUND_FREE = "3"  # none
BOUND_EQUAL = "4"  # the value
BOUND_COMPLEMENTS = "5"  # the kind of pair, and its variable, counted from 1

# The bits of an S segment's kind.
SUFFIX_TARGET = 3  # these two hold VAR, ROW, OBJECTIVE, or 3 for the problem
SUFFIX_IS_REAL = 4  # its values are whole numbers otherwise
SUFFIX_KINDS = 128  # every kind is below this; the other bits are flags that do not matter here
