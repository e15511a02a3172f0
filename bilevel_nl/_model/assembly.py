"""The `Bilevel`, put together from the presolved problem, its tidied rows and its scaling."""

import numpy as np

from bilevel_nl._io.problem import ROW, VAR
from bilevel_nl._model.algebra.convexity import Convexity
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.lowering import lower_nodes
from bilevel_nl._model.algebra.sparse import Indices, Sparse, indices
from bilevel_nl._model.presolve.tidy import Tidy
from bilevel_nl._model.scaling.scaled import Scaling

from .bilevel import Bilevel, Player, Prices
from .evaluators import Evaluators
from .partition import LEADER, Share, bad_model
from .price_tags import PriceTag


def build_bilevel(evaluators: Evaluators, tidied: Tidy, scaling: Scaling, price_tags: list[PriceTag]) -> Bilevel:
    return _Assembly(evaluators, tidied, scaling).bilevel(price_tags)


class _Assembly:
    def __init__(self, evaluators: Evaluators, tidied: Tidy, scaling: Scaling) -> None:
        self._evaluators = evaluators
        self._problem = evaluators.problem
        self._tidied = tidied
        self._scaling = scaling
        self._row_owner = evaluators.partition.owners(evaluators.problem).rows  # by the file's row
        self._rows = scaling.functions.take(tidied.kept).scaled(scaling.row_scale)

    def bilevel(self, price_tags: list[PriceTag]) -> Bilevel:
        scaling = self._scaling
        kept_items = self._evaluators.n + self._tidied.kept
        players = [self._player(number, share) for number, share in self._evaluators.partition.numbered_followers()]
        objective, scale = self._leader_objective()
        return Bilevel(
            objective=objective,
            lower=scaling.lower,
            upper=scaling.upper,
            start=scaling.start,
            integers=indices(self._problem.integers),
            rows=self._rows,
            row_lower=self._tidied.lower[kept_items] * scaling.row_scale,
            row_upper=self._tidied.upper[kept_items] * scaling.row_scale,
            complements=self._complements(),
            players=players,
            units=scaling.units,
            scale=scale,
            prices=self._prices(price_tags, players),
        )

    def _leader_objective(self) -> tuple[Functions, float]:
        """F, to be minimised, and its factor. It is zero if the leader has no objective."""
        objective = self._evaluators.partition.objective
        if objective is None:
            return Functions.affine(self._rows.z, Sparse.of((1, self._evaluators.n))), 1.0
        index = self._evaluators.m + objective
        scale = self._scaling.leader_scale(index, self._problem.maximise[objective])
        return self._scaling.functions.take(indices([index])).scaled(scale), scale

    def _complements(self) -> Indices:
        lines = [
            (int(np.searchsorted(self._tidied.kept, row)), column, kind)
            for row, (column, kind) in self._problem.complements.items()
        ]
        return indices(lines).reshape(-1, 3)

    # The followers

    def _player(self, number: int, share: Share) -> Player:
        evaluators = self._evaluators
        scaling = self._scaling
        y = indices(share.variables)
        row_indices = np.flatnonzero(self._row_owner[self._tidied.kept] == number)
        must_be_convex = self._rows_that_must_be_convex(share)

        objective = mapping = terms = None
        if share.objectives:
            (in_file,) = share.objectives
            index = evaluators.follower_objective[in_file]
            scale = scaling.follower_scale(index, y, self._problem.maximise[in_file])
            objective = scaling.functions.take(indices([index])).scaled(scale)
            must_be_convex.append((index, float(np.sign(scale))))
            if not objective.smooth:
                terms = self._variables_of_terms(index)
        else:
            mapping, scale = self._mapping(indices(share.mapping), y)

        convexity = Convexity(
            self._problem.graph, scaling.functions, evaluators.expansions, must_be_convex, y, scaling.units
        )
        return Player(
            label=share.label,
            variables=y,
            row_indices=row_indices,
            rows=self._rows.take(row_indices),
            objective=objective,
            mapping=mapping,
            scale=scale,
            convexity=convexity,
            integers=np.intersect1d(y, indices(self._problem.integers)),
            terms=terms,
        )

    def _rows_that_must_be_convex(self, share: Share) -> list[tuple[int, float]]:
        """(row, sign) for each limit of a nonlinear row: g <= b is a convex set if g is convex, and g >= b if -g is."""
        required = []
        for row in share.rows:
            if not self._scaling.functions.curved[row]:
                continue
            if np.isfinite(self._problem.row_upper[row]):
                required.append((row, 1.0))
            if np.isfinite(self._problem.row_lower[row]):
                required.append((row, -1.0))
        return required

    def _mapping(self, rows: Indices, y: Indices) -> tuple[Functions, float]:
        """A variational inequality's mapping, and its factor. The row g >= b stands for g - b, and g <= b for b - g.

        Each component is also multiplied by its variable's unit, as a gradient would be. Then mapping'(y' - y) is
        the file's times one positive factor, so the solutions are the same.
        """
        lower = np.array(self._problem.row_lower)[rows]
        upper = np.array(self._problem.row_upper)[rows]
        has_lower = np.isfinite(lower)
        scale = self._scaling.mapping_scale(rows, y)
        factors = np.where(has_lower, scale, -scale) * self._scaling.units[y]
        limits = np.where(has_lower, lower, upper)
        return self._scaling.functions.take(rows).scaled(factors, limits), scale

    def _variables_of_terms(self, index: int) -> Sparse:
        """A row for each nonlinear term of a function, with an entry for each of its variables."""
        z = self._scaling.functions.z
        roots = [node for node, _ in self._evaluators.expansions[index].terms]
        return Functions.general(z, lower_nodes(self._problem.graph, roots, z)).pattern

    def _prices(self, tags: list[PriceTag], players: list[Player]) -> Prices:
        """The file's dual is multiplier * row scale / follower's scale, and its variable in z is that over its unit."""
        for column, row in tags:
            if self._row_owner[row] == LEADER:
                raise bad_model(
                    f"variable {self._problem.name(VAR, column)} is the dual of {self._problem.name(ROW, row)}, "
                    "which has no variable of its follower; give the row's variables level 2, or move the tag"
                )
        columns, rows_in_file = indices(tags).reshape(-1, 2).T
        rows = np.searchsorted(self._tidied.kept, rows_in_file)
        follower_scales = np.array([players[number - 1].scale for number in self._row_owner[rows_in_file]])
        factors = self._scaling.row_scale[rows] / (follower_scales * self._scaling.units[columns])
        return Prices(columns, rows, factors)
