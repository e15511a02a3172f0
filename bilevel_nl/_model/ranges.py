"""The ranges of the variables, as the rows imply them without a leader's row ever narrowing a follower's choice.

Call z allowed if it meets the rows and bounds of both levels, as every solution does. A leader's range holds at every
allowed z. A follower may choose whatever its own rows permit, so its range holds at each such choice too, with all the
other variables at an allowed z.

Give the followers' variables a second copy, and state each follower's rows once more, on its own copies. An allowed z
with any choice of each follower meets all these rows. So one propagation through them gives both kinds of range.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_nl._core.tolerances import FEASIBILITY
from bilevel_nl._model.algebra.ellipsoids import ellipsoid_bounds
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.implied import Box, implied_bounds
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices

from .bilevel import Bilevel
from .evaluators import Evaluators
from .partition import LEADER, Owners

FAR_BOUND = 1e3  # a bound this many times the size of what it bounds is the user's way of writing none

_ROUNDINGS_OF_RANGES = 2  # a rounded bound may narrow others once more; stopping early only leaves them wider
_MOST_ELLIPSOIDS = 200  # each curved row is differentiated alone, which takes about a millisecond
_PROBED_ENTRIES = 2e6  # the entries of the rows times the number of probes; that takes a second or two


class OwnedRows(NamedTuple):
    """lower <= functions(z) <= upper, which are imposed as they stand: none is part of a pair or of a mapping."""

    functions: Functions
    lower: Vector
    upper: Vector
    owners: Owners


class LevelRanges:
    def __init__(self, rows: OwnedRows, stated: Box, integers: Indices) -> None:
        self._rows = rows
        self._stated = stated
        self._n = n = len(stated.lower)
        self._integers = np.r_[integers, n + integers]
        self._place = np.arange(n) + np.where(rows.owners.variables == LEADER, 0, n)  # of each range, in both copies

        functions = rows.functions
        linear = np.flatnonzero(~functions.curved)
        of_followers = linear[rows.owners.rows[linear] != LEADER]
        entries = functions.linear.take_rows(of_followers)
        is_chosen = rows.owners.rows[of_followers][entries.row] == rows.owners.variables[entries.column]
        columns = np.where(is_chosen, n + entries.column, entries.column)
        on_copies = replace(entries, shape=(len(of_followers), 2 * n), column=columns)
        self._matrix = Sparse.stack([functions.linear.take_rows(linear), on_copies]).canonical()
        both = np.r_[linear, of_followers]
        self._row_lower = (rows.lower - functions.constant)[both]
        self._row_upper = (rows.upper - functions.constant)[both]

    @staticmethod
    def in_file(evaluators: Evaluators) -> LevelRanges:
        problem = evaluators.problem
        is_usable = evaluators.partition.imposed_rows(problem)
        is_usable[list(problem.complements)] = False
        usable = np.flatnonzero(is_usable)
        owners = evaluators.partition.owners(problem)
        rows = OwnedRows(
            evaluators.functions.take(usable),
            np.array(problem.row_lower, dtype=float)[usable],
            np.array(problem.row_upper, dtype=float)[usable],
            Owners(owners.variables, owners.rows[usable]),
        )
        stated = Box(np.array(problem.lower, dtype=float), np.array(problem.upper, dtype=float))
        return LevelRanges(rows, stated, indices(problem.integers))

    @staticmethod
    def of(bilevel: Bilevel) -> LevelRanges:
        of_variables = np.full(bilevel.n, LEADER, dtype=np.intp)
        of_rows = np.full(len(bilevel.rows), LEADER, dtype=np.intp)
        for number, player in enumerate(bilevel.players, LEADER + 1):
            of_variables[player.variables] = number
            of_rows[player.row_indices] = number
        usable = np.delete(np.arange(len(bilevel.rows)), bilevel.complements[:, 0])
        owners = Owners(of_variables, of_rows[usable])
        rows = OwnedRows(bilevel.rows.take(usable), bilevel.row_lower[usable], bilevel.row_upper[usable], owners)
        return LevelRanges(rows, Box(bilevel.lower, bilevel.upper), bilevel.integers)

    def within(self, bounds: Box) -> LevelRanges:
        """Those of the same rows, with other bounds."""
        return LevelRanges(self._rows, bounds, self._integers[self._integers < self._n])

    @cached_property
    def box(self) -> Box:
        """An integer's range has whole ends. If no z is allowed, any ranges hold, and these are the stated bounds."""
        if self._of_both_copies.is_empty:
            return self._stated
        return self._of_both_copies.take(self._place)

    def binaries_among(self, columns: Indices) -> Indices:
        """The first of these integers that are shown never to be two above the lower end of their range.

        Each is supposed to be, and the rows then cross its bounds: -c (1 - x) <= y <= c (1 - x) does so, though neither
        row alone rules out x = 2. The first failure ends the trials, since a general integer is seldom the only one.
        """
        if self._of_both_copies.is_empty:  # every trial would succeed, and the model's fault be blamed on the result
            return indices([])
        most = int(_PROBED_ENTRIES / max(len(self._matrix.value), 1))
        lower, upper = self._of_both_copies
        found = []
        for column in columns[:most].tolist():
            raised = lower.copy()
            raised[self._place[column]] += 2
            if not self._through_rows(Box(raised, upper)).is_empty:
                break
            found.append(column)
        return indices(found)

    @cached_property
    def _of_both_copies(self) -> Box:
        box = self._within_ellipsoids()
        for _ in range(_ROUNDINGS_OF_RANGES if len(self._integers) else 1):
            box = self._through_rows(box)
        return box

    def _through_rows(self, box: Box) -> Box:
        """An integer keeps a value that it misses by less than the final check would notice."""
        lower, upper = implied_bounds(self._matrix, self._row_lower, self._row_upper, *box)
        lower[self._integers] = np.ceil(lower[self._integers] - FEASIBILITY)
        upper[self._integers] = np.floor(upper[self._integers] + FEASIBILITY)
        return Box(lower, upper)

    def _within_ellipsoids(self) -> Box:
        """The stated bounds of both copies, narrowed by each convex quadratic row that has an open variable."""
        rows = self._rows
        lower, upper = np.tile(self._stated.lower, 2), np.tile(self._stated.upper, 2)
        if not rows.functions.curved.any():
            return Box(lower, upper)
        pattern = rows.functions.pattern
        is_open: Mask = np.maximum(-self._stated.lower, self._stated.upper) >= FAR_BOUND
        worth_trying = np.unique(pattern.row[is_open[pattern.column] & rows.functions.curved[pattern.row]])
        for row in worth_trying[:_MOST_ELLIPSOIDS].tolist():
            function = rows.functions.take(indices([row]))
            is_chosen = rows.owners.variables == rows.owners.rows[row]
            applies = np.r_[np.ones(self._n, dtype=bool), is_chosen]
            for sign, limit in ((1.0, rows.upper[row]), (-1.0, rows.lower[row])):
                if np.isfinite(limit):
                    least, most = ellipsoid_bounds(function.scaled(sign, limit), self._stated)
                    np.maximum(lower, np.tile(least, 2), out=lower, where=applies)
                    np.minimum(upper, np.tile(most, 2), out=upper, where=applies)
        return Box(lower, upper)
