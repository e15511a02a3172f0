"""The structure of a whole problem: what it has, how its followers relate, and which products in F are prices."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._model.algebra.sparse import Sparse, indices
from bilevel_nl._model.bilevel import Bilevel

from .follower import FollowerKind, FollowerStructure


class Structure:
    def __init__(self, bilevel: Bilevel) -> None:
        self.bilevel = bilevel
        self.followers = [FollowerStructure(bilevel, player) for player in bilevel.players]

    # What it has

    @property
    def has_follower(self) -> bool:
        return bool(self.followers)

    @property
    def has_objective(self) -> bool:
        """Whether F depends on any variable."""
        return bool(len(self.bilevel.objective.pattern.row))

    @property
    def has_integers(self) -> bool:
        """At either level."""
        return bool(len(self.bilevel.integers))

    @property
    def has_complementarity(self) -> bool:
        """Whether the user wrote complementarity constraints."""
        return bool(len(self.bilevel.complements))

    @property
    def has_coupling_rows(self) -> bool:
        return bool(self.bilevel.is_coupling_row.any())

    @property
    def has_linear_rows(self) -> bool:
        """Whether every row of both levels is linear in all variables together."""
        return not self.bilevel.rows.curved.any()

    @property
    def uses_duals(self) -> bool:
        """Whether some variables stand for a follower's duals."""
        return bool(len(self.bilevel.prices))

    @property
    def is_square(self) -> bool:
        """Whether its complementarity constraints and equalities are enough to settle every variable."""
        bilevel = self.bilevel
        equalities = np.count_nonzero(bilevel.row_lower == bilevel.row_upper)
        unknowns = np.count_nonzero(bilevel.lower < bilevel.upper)
        return self.has_complementarity and bool(len(bilevel.complements) + equalities >= unknowns)

    # Its followers. What is said of all of them is true where there are none.

    @property
    def has_integer_follower(self) -> bool:
        return any(follower.kind is FollowerKind.INTEGER for follower in self.followers)

    @property
    def has_convex_followers(self) -> bool:
        """Whether all are convex, so that a point of their KKT conditions is a best response."""
        return all(follower.is_convex for follower in self.followers)

    @property
    def has_linear_followers(self) -> bool:
        """Whether each faces an LP or a MILP."""
        return all(follower.is_linear for follower in self.followers)

    @property
    def has_polyhedral_followers(self) -> bool:
        return all(follower.is_polyhedral for follower in self.followers)

    @property
    def has_constant_costs(self) -> bool:
        """Whether all are linear, with costs that do not move with x."""
        return all(follower.has_constant_costs for follower in self.followers)

    @property
    def has_variational_follower(self) -> bool:
        return any(player.objective is None for player in self.bilevel.players)

    @property
    def is_equilibrium(self) -> bool:
        """Whether some followers affect each other, or one has no objective. Independent ones are one player."""
        return len(self.followers) > 1 or self.has_variational_follower

    @property
    def has_independent_followers(self) -> bool:
        """Whether the lower level is one optimisation problem."""
        return self.has_follower and not self.is_equilibrium

    @property
    def merged(self) -> FollowerStructure | None:
        """That problem, if it is one."""
        return self.followers[0] if self.has_independent_followers else None

    # The leader's objective

    @cached_property
    def objective_is_at_most_quadratic(self) -> bool:
        return self.bilevel.objective.degree_in(np.arange(self.bilevel.n)) <= 2

    @cached_property
    def objective_has_constant_costs_on_y(self) -> bool:
        """Whether F = c'y + terms without y, for a constant c."""
        objective = self.bilevel.objective
        y = self.bilevel.y
        return objective.degree_in(y) == 1 and not len(objective.gradient_functions(y).pattern.row)

    @property
    def is_zero_sum(self) -> bool:
        """Whether the leader loses exactly what each follower gains, and has no row on y: a min-max problem."""
        if not self.has_follower or self.has_coupling_rows:
            return False
        return all(follower.is_opposed for follower in self.followers)

    @cached_property
    def _products(self) -> Sparse:
        """F's Hessian, or empty unless F is quadratic. Off the diagonal, (i, j) is the coefficient of z_i z_j."""
        n = self.bilevel.n
        if not self.objective_is_at_most_quadratic:
            return Sparse.of((n, n))
        return self.bilevel.objective.hessian(np.zeros(n)).canonical()

    @cached_property
    def paid_prices(self) -> Sparse:
        """The products y_j x_i of F that the follower's cost has too, as a toll times a flow.

        Entry (j, i) is the coefficient in F.
        """
        bilevel = self.bilevel
        n = bilevel.n
        in_costs = [indices([])]
        for player in bilevel.players:
            pattern = player.field.pattern
            in_costs.append(player.variables[pattern.row] * n + pattern.column)
        products = self._products
        is_paid = np.isin(products.row * n + products.column, np.concatenate(in_costs))
        return products.where(is_paid & np.isin(products.column, bilevel.x))

    @cached_property
    def dual_prices(self) -> Sparse:
        """The products p_k z_j of F in which p_k is a follower's dual, as a market's price times a sale.

        Entry (k, j) is the coefficient in F, and z_j is no dual.
        """
        products = self._products
        duals = self.bilevel.prices.column
        return products.where(np.isin(products.row, duals) & ~np.isin(products.column, duals))
