"""The `Bilevel`, put together from the conditioned problem, its tidied rows and its scaling."""

from functools import cached_property

import numpy as np

from bilevel_nl._io.problem import ROW, VAR
from bilevel_nl._model.algebra.convexity import Convexity
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Sparse, indices
from bilevel_nl._model.conditioning.tidy import Tidy
from bilevel_nl._model.cones.reading import with_norms
from bilevel_nl._model.scaling.scaled import Scaling

from .bilevel import Bilevel, Member, Player, Prices
from .evaluators import Evaluators
from .formulas import Formulas, ScaledExpansion, summed, variables_of_terms
from .grouping import players_of
from .partition import LEADER, Share, bad_model
from .price_tags import PriceTag


def build_bilevel(evaluators: Evaluators, tidied: Tidy, scaling: Scaling, price_tags: list[PriceTag]) -> Bilevel:
    return with_norms(_Assembly(evaluators, tidied, scaling).bilevel(price_tags))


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
        players = [self._player(positions) for positions in players_of(self._evaluators)]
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

    def _player(self, positions: list[int]) -> Player:
        """Of the followers at these positions in the partition."""
        evaluators = self._evaluators
        scaling = self._scaling
        graph = self._problem.graph
        shares = [evaluators.partition.followers[position] for position in positions]
        y = indices(sorted(column for share in shares for column in share.variables))
        row_indices = np.flatnonzero(np.isin(self._row_owner[self._tidied.kept], indices(positions) + LEADER + 1))
        must_be_convex = [side for share in shares for side in self._rows_that_must_be_convex(share)]
        functions, expansions = scaling.functions, evaluators.expansions

        objective = objectives = mapping = terms = None
        if in_file := [k for share in shares for k in share.objectives]:
            own = indices([evaluators.follower_objective[k] for k in in_file])
            scales = scaling.follower_scales(own, y, [self._problem.maximise[k] for k in in_file])
            objectives = scaling.functions.take(own).scaled(np.array(scales))
            written = [
                ScaledExpansion(expansions[index], evaluators.bodies[index], scale) for index, scale in zip(own, scales)
            ]
            formulas = Formulas(graph, written, self._row_formulas, y)
            if len(shares) == 1:
                objective = objectives
                must_be_convex.append((int(own[0]), float(np.sign(scales[0]))))
            else:  # one test of their sum is quicker than one of each, and if it fails they are tested in pieces
                objective = objectives.total()
                must_be_convex.append((len(functions), 1.0))
                functions = Functions.stack([functions, objective])
                expansions = [*expansions, summed(written)]
            if not objective.smooth:
                terms = variables_of_terms(graph, (formula.expansion for formula in written), functions.z)
        else:
            (share,) = shares
            mapping, scale = self._mapping(indices(share.mapping), y)
            scales = [scale]
            formulas = Formulas(graph, [], self._row_formulas, y)

        return Player(
            label=shares[0].label if len(shares) == 1 else "the independent followers",
            variables=y,
            row_indices=row_indices,
            rows=self._rows.take(row_indices),
            objective=objective,
            mapping=mapping,
            scale=min(scales, key=abs),
            convexity=Convexity(graph, functions, expansions, must_be_convex, y, scaling.units),
            integers=np.intersect1d(y, indices(self._problem.integers)),
            terms=terms,
            members=[
                Member(position, share.label, indices(share.variables), scale)
                for position, share, scale in zip(positions, shares, scales)
            ],
            objectives=objectives,
            formulas=formulas,
        )

    @cached_property
    def _row_formulas(self) -> list[ScaledExpansion]:
        return [
            ScaledExpansion(self._evaluators.expansions[row], self._evaluators.bodies[row], factor)
            for row, factor in zip(self._tidied.kept.tolist(), self._scaling.row_scale.tolist())
        ]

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
        scale_of = {member.number: member.scale for player in players for member in player.members}
        follower_scales = np.array([scale_of[number - LEADER - 1] for number in self._row_owner[rows_in_file]])
        factors = self._scaling.row_scale[rows] / (follower_scales * self._scaling.units[columns])
        return Prices(columns, rows, factors)
