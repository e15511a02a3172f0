"""Limits on input, so that a damaged file or a mistaken script is refused within seconds. See docs/limits.md.

Each is a judgement. It is meant to lie far above any model that could be solved, and below the size at which the
mistake would use up the machine's memory or the user's patience.
"""

# Any file

FILE_BYTES = 2**29  # a file is held whole in memory; this also applies after a .gz is expanded, which may be far larger
ITEMS = 10_000_000  # variables, rows or objectives that a .nl header may claim, since lists are sized by its word
# Nesting of a nonlinear expression, in which a chain of sums does not count. Each level takes its own call to CasADi,
# so the time to build an expression grows with its depth.
NONLINEAR_DEPTH = 20_000

# AMPL models

SET_MEMBERS = 2_000_000  # of a set, a variable or a row. Each is stored, so a slip such as 1..1e9 would fill the memory
INDEX_COMBINATIONS = 100_000_000  # visited by one indexing expression. They are not stored, so time sets this limit
STRING_LENGTH = 1_000_000  # a string that a loop joins to itself doubles on each pass
LOOP_PASSES = 200_000  # of one repeat: far more rounds than an algorithm takes, and yet an empty loop ends in seconds
INCLUDE_DEPTH = 50  # real models nest a few files, so this many means that one includes itself
# Python frames spent on nested expressions and recursive parameters. One level of a recursion takes up to about 20,
# so this allows about 10,000 levels. A recursion that never ends holds all these frames in memory.
MODEL_DEPTH = 200_000
