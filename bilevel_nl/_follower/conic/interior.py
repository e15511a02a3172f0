"""A follower with norms as a smooth convex program, for Ipopt.

Each norm becomes a variable r > 0 with |u|^2 / r <= r. The barrier of that row and of r's bound is -log(r^2 - |u|^2),
the cone's own. So the iterates stay off the apex, and u / r tends to the direction of the dual vector even there.
The entries of u are variables too, which keeps the Hessian sparse.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from bilevel_nl._backends.continuous.nlp import Nlp
from bilevel_nl._backends.continuous.nlp_settings import Settings
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.algebra.symbolic import pick
from bilevel_nl._model.cones.norms import Norms

from .point import ConicPoint

_Limits = tuple[Vector, Vector]


class InteriorProgram:
    """Its variables are z, r and u, and its rows are the follower's, the ratios, and the definitions of u."""

    def __init__(self, norms: Norms, clock: Clock) -> None:
        self._norms = norms
        n = norms.rows.n
        r = ca.SX.sym("radius", len(norms))
        u = ca.SX.sym("argument", len(norms.norm_of))
        w = ca.vertcat(norms.rows.z, r, u)
        terms = norms.weights.expression * r
        in_objective = ca.sum1(pick(terms, np.flatnonzero(~norms.is_in_row)))
        objective = norms.objective.over(w) + Functions.general(w, ca.SX(1, 1) + in_objective)
        stated = norms.rows.over(w) + Functions.general(w, ca.mtimes(norms.by_row.to_casadi(), terms))
        ratios = Functions.general(w, r - ca.mtimes(norms.by_norm.to_casadi(), u**2 / pick(r, norms.norm_of)))
        definitions = norms.arguments.over(w) + Functions.general(w, -u)
        self._nlp = Nlp(objective, Functions.stack([stated, ratios, definitions]), clock, np.r_[norms.y, n : w.numel()])

    def solve(self, z: Vector, bounds: _Limits, row_bounds: _Limits, settings: Settings) -> tuple[Status, ConicPoint]:
        norms = self._norms
        count = len(norms)
        entries = np.nan_to_num(norms.arguments(z))
        no_limit = np.full(count + len(entries), np.inf)
        lower = np.r_[bounds[0], np.zeros(count), -no_limit[count:]]
        upper = np.r_[bounds[1], no_limit]
        row_lower = np.r_[row_bounds[0], np.zeros(len(no_limit))]
        row_upper = np.r_[row_bounds[1], no_limit[:count], np.zeros(len(entries))]
        start = np.r_[z, 2 * norms.lengths(entries) + 1, entries]  # well inside each cone
        outcome = self._nlp.solve(start, (lower, upper), (row_lower, row_upper), settings)

        point, radii, entries = np.split(outcome.point, [len(z), len(z) + count])
        directions = norms.in_unit_balls(np.nan_to_num(entries / radii[norms.norm_of], posinf=0, neginf=0))
        return outcome.status, ConicPoint(point, outcome.multipliers.rows[: len(norms.rows)], radii, directions)
