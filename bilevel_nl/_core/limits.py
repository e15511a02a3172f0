"""Limits on input, far above real use, so that a damaged file is refused quickly. See docs/limits.md."""

FILE_BYTES = 2**29  # also after a .gz is expanded
ITEMS = 10_000_000  # variables, rows or objectives
NONLINEAR_DEPTH = 20_000  # sums do not count
SET_MEMBERS = 2_000_000
INCLUDE_DEPTH = 50
MODEL_DEPTH = 200_000  # Python frames spent on nested expressions and recursive parameters
INDEX_COMBINATIONS = 100_000_000  # visited by one indexing expression
LOOP_PASSES = 200_000  # of one repeat
STRING_LENGTH = 1_000_000
