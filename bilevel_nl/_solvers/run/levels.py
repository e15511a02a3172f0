"""A two-level problem with the followers and forms that solvers need for it, each built when first used."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bilevel_nl._backends.trees.mip import solve_mip
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.options import Options
from bilevel_nl._core.tolerances import LP_TOLERANCE
from bilevel_nl._follower.derived_bounds import DerivedBounds
from bilevel_nl._follower.followers import Followers, Response
from bilevel_nl._model.algebra.sparse import Mask, Vector
from bilevel_nl._model.bilevel import excess
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.structure.problem import Structure
from bilevel_nl._reformulations.forms import Forms
from bilevel_nl._reformulations.kkt import KktForm

from .single_level import SingleLevelForm

_SUBSOLVER_IN_TOLS = 1e-3  # a sub-solver's tolerance, so that its errors stay well below the method's own
_SUBSOLVER_TOLERANCES = (1e-12, 1e-8)  # within what Ipopt can reach, and what the final check needs
_ITERATE_FEASIBILITY = 1e-8  # a hundredth of what the final check allows, so that such an iterate passes it
_ORDINARY_LIMIT = 1e-3  # times the largest limit of a row: where that exceeds one, it widens the tolerance above
# Work for each proof of a nonconvex follower's response, by `search`. A run may need many.
_FOLLOWER_PROOF_WORK = {"local": 1.0, "auto": 1.0, "global": 10.0}


class Levels:
    """`custom` is the user's own solver for the follower."""

    def __init__(
        self, structure: Structure, clock: Clock, options: Options, custom: Callable[[Vector], Vector] | None = None
    ) -> None:
        self.structure = structure
        self.bilevel = structure.bilevel
        self.forms = Forms(structure)
        self.derived_bounds = DerivedBounds(structure, clock)
        self.clock = clock
        self.tolerance = float(np.clip(_SUBSOLVER_IN_TOLS * options.tol, *_SUBSOLVER_TOLERANCES))
        self.followers = Followers(structure, clock, options.seed, custom, _FOLLOWER_PROOF_WORK[options.search])

    @cached_property
    def conditions(self) -> SingleLevelForm:
        """With the followers' KKT conditions."""
        return SingleLevelForm(self.forms.kkt, self.bilevel, self.clock, self.tolerance)

    @cached_property
    def high_point(self) -> SingleLevelForm:
        """With the followers' rows alone: the high-point relaxation."""
        return SingleLevelForm(self.forms.high_point, self.bilevel, self.clock, self.tolerance)

    @property
    def kkt(self) -> KktForm:
        return self.forms.kkt

    def lift(self, response: Response) -> Vector:
        return self.kkt.lift(response.z, response.multipliers)

    def branch_keeping_response(self, w: Vector) -> Mask:
        """The branch that keeps active all that is active at w. Its x are those at which that active set is optimal."""
        is_active = self.kkt.mpec.pairs.sides(w)[:, 0] <= LP_TOLERANCE
        return np.c_[is_active, ~is_active]

    def allowed_start(self) -> Vector:
        """The user's start with whole integers, or, if that breaks a linear row on x alone, a point that does not."""
        bilevel = self.bilevel
        z = bilevel.start.copy()
        z[bilevel.integers] = np.round(z[bilevel.integers])
        on_x = np.flatnonzero(bilevel.is_row_on_x & ~bilevel.rows.curved)
        rows = bilevel.rows.take(on_x)
        row_lower, row_upper = bilevel.row_lower[on_x], bilevel.row_upper[on_x]
        if not excess(rows(z), row_lower, row_upper).any():
            return z
        lower, upper = bilevel.holding(z, bilevel.x)
        row_limits = row_lower - rows.constant, row_upper - rows.constant
        program = Lpec(0 * z, rows.linear, *row_limits, lower, upper, integers=bilevel.integers)
        points = solve_mip(program, self.clock).points
        return points[-1] if points else z

    def high_point_solution(self) -> Vector | None:
        """A local one."""
        solver = self.high_point.solver()
        start = self.high_point.kkt.lift(self.bilevel.start)
        outcome = solver.relax(start, (solver.mpec.lower, solver.mpec.upper))
        return outcome.point[: self.bilevel.n] if outcome.solved else None

    def is_feasible(self, response: Response) -> bool:
        """Whether it was found, keeps the leader's rows and its bounds on prices, and has a finite F."""
        bilevel = self.bilevel
        if not response.found:
            return False
        largest_limit = np.abs(np.clip(0, bilevel.row_lower, bilevel.row_upper)).max(initial=0)
        tolerance = _ITERATE_FEASIBILITY * max(1, _ORDINARY_LIMIT * largest_limit)
        if not bilevel.violation(response.z) <= tolerance:
            return False
        if excess(response.z, bilevel.lower, bilevel.upper)[bilevel.prices.column].any():
            return False
        return bool(np.isfinite(bilevel.objective.value(response.z)))

    def feasible_response(self, z: Vector, response: Response | None = None) -> Response | None:
        """The response at z's x, or, if it has none or breaks a leader row, at a nearby x where all is well."""
        response = response or self.followers.best_response(z)
        if self.is_feasible(response):
            return response
        is_convex_equilibrium = self.structure.is_equilibrium and self.structure.has_convex_followers
        for form in (self.high_point, self.conditions):
            moved = form.nearest(form.kkt.lift(response.z, response.multipliers))
            if moved is None:
                continue
            if form is self.conditions and is_convex_equilibrium:
                # Solving again could end at another equilibrium, and one that the leader's rows do not allow.
                nearby = self.followers.with_multipliers(moved)
            else:
                nearby = self.followers.best_response(moved)
            if self.is_feasible(nearby):
                return nearby
        return None
