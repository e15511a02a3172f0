"""Pieces of a player: some of its independent parts, as a problem that has only the variables that they mention.

So the cost of classifying, solving or checking a piece does not depend on the size of the model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilevel_nl._io.expansion import Expansion
from bilevel_nl._io.problem import Body
from bilevel_nl._model.algebra.convexity import Convexity
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.lowering import build_functions
from bilevel_nl._model.algebra.sparse import Indices, Sparse, indices
from bilevel_nl._model.cones.reading import with_norms

from .bilevel import Bilevel, Member, Placement, Player
from .formulas import Formulas, ScaledExpansion, small_copy, summed, variables_of_terms


class Splitter:
    """A block is one of the player's members if it has several, and otherwise one of its parts.

    `block_of` numbers them from 0, for each of its variables. No row and no term of its objective may join two.
    """

    def __init__(self, bilevel: Bilevel, player: Player, block_of: Indices) -> None:
        assert player.formulas is not None
        self._bilevel = bilevel
        self._player = player
        self._formulas = player.formulas
        self.count = int(block_of.max()) + 1

        entries = player.rows.pattern.take_columns(player.variables)
        block_of_row = np.zeros(len(player.rows), dtype=np.intp)
        block_of_row[entries.row] = block_of[entries.column]
        self._variables = [player.variables[positions] for positions in self._by_block(block_of)]
        self._rows = self._by_block(block_of_row)

        self._is_integer = np.isin(np.arange(bilevel.n), bilevel.integers)
        self.has_integers = np.isin(np.arange(self.count), block_of[np.isin(player.variables, player.integers)])

    def _by_block(self, blocks: Indices) -> list[Indices]:
        """For each block, the positions that have its number."""
        order = np.argsort(blocks, kind="stable")
        return np.split(order, np.searchsorted(blocks[order], np.arange(1, self.count)))

    def cut(self, blocks: Sequence[int]) -> tuple[Bilevel, Player]:
        """A problem with no F, whose one player has these blocks. Its numbers and its scaling are the whole's.

        It has their rows, and each term of the objective that has one of their variables. So with all else held, its
        objective differs from the whole's by a constant, and it has the same feasible and best responses.
        """
        whole = self._bilevel
        y = np.sort(np.concatenate([self._variables[block] for block in blocks]))
        rows = np.sort(np.concatenate([self._rows[block] for block in blocks]))
        row_indices = self._player.row_indices[rows]
        members = [self._player.members[block] for block in blocks] if len(self._player.members) > 1 else []

        written = [summed([self._formulas.rows[row]]) for row in row_indices.tolist()]
        if members:  # by owner and not by variable: a term may mention another's variable that cancels
            written += [summed([self._formulas.objectives[block]]) for block in blocks]
        else:
            written.append(self._formulas.objective_in(y.tolist()))
        graph, expansions, used = small_copy(self._formulas.graph, written, y.tolist())
        columns = indices(used)
        units = whole.units[columns]
        no_body = Body(graph.number(0))
        functions = build_functions(graph, [no_body] * len(expansions), expansions, len(columns)).in_units(units)

        m = len(rows)
        own_y = np.searchsorted(columns, y)
        row_lower, row_upper = whole.row_lower[row_indices], whole.row_upper[row_indices]
        row_functions = functions.take(np.arange(m))
        objectives = functions.take(np.arange(m, len(expansions)))
        objective = objectives.total()
        required = [(index, 1.0) for index in range(m, len(expansions))]
        required += [(row, 1.0) for row in np.flatnonzero(row_functions.curved & np.isfinite(row_upper)).tolist()]
        required += [(row, -1.0) for row in np.flatnonzero(row_functions.curved & np.isfinite(row_lower)).tolist()]
        player = Player(
            label=members[0].label if len(members) == 1 else self._player.label,
            variables=own_y,
            row_indices=np.arange(m),
            rows=row_functions,
            objective=objective,
            mapping=None,
            scale=min((member.scale for member in members), key=abs, default=self._player.scale),
            convexity=Convexity(graph, functions, expansions, required, own_y, units),
            integers=own_y[self._is_integer[y]],
            terms=None if objective.smooth else variables_of_terms(graph, expansions[m:], functions.z),
            members=[_renumbered(member, columns) for member in members],
            objectives=objectives,
            formulas=Formulas(graph, _as_formulas(expansions[m:]), _as_formulas(expansions[:m]), own_y),
            place=Placement(columns, rows),
        )
        bilevel = Bilevel(
            objective=Functions.affine(functions.z, Sparse.of((1, len(columns)))),
            lower=whole.lower[columns],
            upper=whole.upper[columns],
            start=whole.start[columns],
            integers=np.flatnonzero(self._is_integer[columns]),
            rows=row_functions,
            row_lower=row_lower,
            row_upper=row_upper,
            complements=whole.complements[:0],
            players=[player],
            units=units,
            scale=1.0,
        )
        bilevel = with_norms(bilevel)
        return bilevel, bilevel.players[0]


def _renumbered(member: Member, columns: Indices) -> Member:
    return replace(member, variables=np.searchsorted(columns, member.variables))


def _as_formulas(expansions: list[Expansion]) -> list[ScaledExpansion]:
    return [ScaledExpansion(expansion) for expansion in expansions]
