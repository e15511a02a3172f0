"""A follower's norms in polar form, which gives it KKT conditions that hold at an apex too.

The norm |u| has no derivative at u = 0. Its subgradients are the d with |d| <= 1 and d'u = |u|. These are just the d
for which some radius r has

    u = r d,    0 <= r  _|_  1 - |d|^2 >= 0,

and then r = |u|. So in the KKT form a row has w r in place of w |u|, and a gradient has w U'd, where U is the Jacobian
of u in y. The apex is the branch r = 0 of one more pair. For the row |u| <= t with the multiplier m, the vector
|m| (1, -d) is the dual vector in the cone. The conditions are polynomial wherever the rest of the follower is.

With subgradients in place of gradients, all that kkt.py and necessary.py say of a smooth follower stays true: a norm is
finite and convex, so each subgradient of a sum with it is a sum of subgradients.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.least_squares import least_squares
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices
from bilevel_nl._model.algebra.symbolic import Symbolic, pick
from bilevel_nl._model.bilevel import Multipliers, Player

_APEX_RADIUS = 1e-9  # a shorter argument is taken for the apex, since its direction may be only a solver's noise


class PolarNorms:
    """Those of one player. `radii` and `directions` are the columns of r and d, which `new_variable` hands out."""

    def __init__(self, player: Player, new_variable: Callable[[float, float], int]) -> None:
        assert player.norms is not None
        self.player = player
        self.norms = player.norms
        self.radii = indices([new_variable(0, np.inf) for _ in range(len(self.norms))])
        self.directions = indices([new_variable(-np.inf, np.inf) for _ in self.norms.norm_of])

    # Its functions of the form's variables w

    def stated_rows(self, w: Symbolic) -> Functions:
        """The player's rows."""
        norms = self.norms
        terms = norms.weights.expression * pick(w, self.radii)
        return norms.rows.over(w) + Functions.general(w, ca.mtimes(norms.by_row.to_casadi(), terms))

    def added_rows(self, w: Symbolic) -> Functions:
        """u - r d for each entry, and then 1 - |d|^2 for each norm."""
        norms = self.norms
        minus_one = Sparse.identity(len(self.directions)).scale_rows(-np.ones(len(self.directions)))
        r_times_d = Functions.products(w, self.radii[norms.norm_of], self.directions, minus_one)
        squares = Functions.products(w, self.directions, self.directions, norms.by_norm)
        return Functions.stack([norms.arguments.over(w) + r_times_d, squares.scaled(-1.0, shift=1.0)])

    def field(self, w: Symbolic) -> Functions:
        """A subgradient of the objective, or the mapping."""
        if self.player.mapping is not None:
            return self.player.mapping.over(w)
        gradient = self.norms.objective.gradient_functions(self.player.variables).over(w)
        return gradient + self._subgradient(w, ca.DM((~self.norms.is_in_row).astype(float).tolist()))

    def adjoint(self, w: Symbolic, multipliers: Indices) -> Functions:
        """J' w[multipliers], where each row of J is a subgradient of one of the player's."""
        norms = self.norms
        of_norms = self._subgradient(w, ca.mtimes(norms.by_row.T.to_casadi(), pick(w, multipliers)))
        return norms.rows.adjoint_functions(self.player.variables, w, multipliers) + of_norms

    def _subgradient(self, w: Symbolic, factors: Symbolic) -> Functions:
        """The sum of factor_k w_k U_k'd_k."""
        norms = self.norms
        pulls = ca.densify(factors * norms.weights.expression)
        dual_vectors = pick(pulls, norms.norm_of) * pick(w, self.directions)
        slopes = norms.arguments.jacobian_expression[:, self.player.variables.tolist()]
        return Functions.general(w, ca.mtimes(slopes.T, dual_vectors))

    # The way in

    def lift(self, w: Vector, multipliers: Multipliers | None) -> None:
        """Give w the r and d of its z. At an apex, d is what best completes stationarity with these multipliers."""
        norms = self.norms
        entries = np.nan_to_num(norms.arguments(w))
        lengths = norms.lengths(entries)
        is_apex = lengths <= _APEX_RADIUS
        directions = np.where(is_apex[norms.norm_of], 0, norms.directions(entries))
        if multipliers is not None and is_apex.any():
            directions += self._fitted_directions(w, multipliers, directions, is_apex)
        w[self.radii] = np.where(is_apex, 0, lengths)
        w[self.directions] = norms.in_unit_balls(directions)

    def _fitted_directions(self, w: Vector, multipliers: Multipliers, known: Vector, is_apex: Mask) -> Vector:
        norms = self.norms
        y = self.player.variables
        on_rows = multipliers.rows[self.player.row_indices]
        by_entry = norms.arguments.jacobian(w).take_columns(y).scale_rows(norms.pulls(w, on_rows)[norms.norm_of]).T
        field = norms.objective.gradient(w)[y] if self.player.mapping is None else self.player.mapping(w)
        residual = field - (norms.rows.jacobian(w).T @ on_rows + multipliers.bounds)[y] + by_entry @ known
        return np.nan_to_num(least_squares(by_entry.where(is_apex[norms.norm_of[by_entry.column]]), -residual))
