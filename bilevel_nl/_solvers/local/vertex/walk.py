"""Frederiks and Still's local method for linear bilevel problems (Memorandum 1538, Twente, 2000, section 4).

    minimise d'z over z = (x, y)  subject to  C z <= c, and y minimising b'y in the follower's rows of it.

Phase I, here, finds a feasible point by two LPs. Phase II, in phase_two.py, walks from it to a local minimum.
The paper excludes a leader's row on y (Remark 6). We allow one if the point of Phase I satisfies it.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.checked.program import solve_exactly
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._follower.followers import Response
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._solvers.run.fit import misfit, require_continuous
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source

from .phase_two import UnboundedWalk, Walk

_MOST_VERTEX_VARIABLES = 3000  # the QR factorisation is dense: each of its two factors then takes 72 MB
_SOURCE = Source("the vertex method")


def unmet_assumption(run: Run) -> str | None:
    """Why the method does not take the problem, if it does not. Integer variables are left to the caller."""
    bilevel = run.bilevel
    structure = run.structure
    has_one_optimising_follower = structure.has_follower and not structure.is_equilibrium
    if not has_one_optimising_follower or structure.has_complementarity:
        return "needs one follower with an objective, and no complementarity rows"
    if structure.uses_duals:
        return f"takes no duals of the follower ({run.model.variable_names(bilevel.prices.column)})"
    has_linear_objective = not bilevel.objective.curved.any()
    if not (structure.has_linear_rows and has_linear_objective and structure.has_constant_costs):
        return "needs linear rows and linear objectives"
    if bilevel.n > _MOST_VERTEX_VARIABLES:
        return f"takes at most {_MOST_VERTEX_VARIABLES} variables"
    return None


def solve(run: Run) -> None:
    require_continuous(run, "vertex")
    reason = unmet_assumption(run)
    if reason is not None:
        raise misfit("vertex", reason)

    start = phase_one(run)
    if start is None:
        return
    if _attains_bound(run, start.z):  # the stop in step 1 of Phase I
        run.verifier.offer(start.z, "vertex", strictly=True)
        if run.gate.settled:
            run.progress.step("vertex", start.z, 0.0, "Phase I")
            run.progress.remark = "the follower is optimal at the relaxation's solution"
            return
    with contextlib.suppress(UnboundedWalk):
        local_minimum = Walk(run, start).phase_two()
        run.verifier.conclude(local_minimum, "vertex")


def _attains_bound(run: Run, z: Vector) -> bool:
    bound = run.gate.bound
    value = run.bilevel.objective.value(z)
    return bound is not None and value - bound.value <= run.incumbent.allowed_gap(value)


def phase_one(run: Run) -> Response | None:
    """Steps 1 and 2 of Phase I: a feasible point z_0. None if the gate has been told that there is none."""
    high_point = _solve_high_point_relaxation(run)
    if high_point is None:
        return None
    return _first_response(run, high_point)


def _solve_high_point_relaxation(run: Run) -> Vector | None:
    """Step 1: minimise d'z subject to C z <= c. If that is unbounded, any of its points will do as a start.

    Every feasible point of the bilevel problem is one of this LP. So the LP's checked bound is a bound on F, and if
    the LP is infeasible, so is the bilevel problem.
    """
    relaxation = run.levels.high_point.kkt.mpec.as_lpec
    if relaxation is None:
        raise misfit("vertex", "takes no coefficient above 1e15")
    outcome = solve_exactly(relaxation, run.clock)
    if outcome.solved:
        run.gate.add(Bound(outcome.bound, _SOURCE))
    if outcome.status is Status.UNBOUNDED:
        outcome = solve_exactly(replace(relaxation, cost=0 * relaxation.cost), run.clock)
    if outcome.status is Status.INFEASIBLE:
        run.gate.add(Bound(np.inf, _SOURCE, reason="no point satisfies the rows and bounds of both levels"))
        return None
    return outcome.point


def _first_response(run: Run, high_point: Vector) -> Response | None:
    """Step 2: solve the follower's LP at the high point's x.

    If that is unbounded, there is a ray r with B r <= 0 and b'r < 0, for the follower's rows A x + B y <= c. Neither
    B nor b depends on x, so r improves every feasible y at every x, and the bilevel problem has no feasible point.
    """
    response = run.levels.followers.best_response(high_point)
    if response.status is Status.UNBOUNDED:
        run.gate.add(Bound(np.inf, _SOURCE, reason="the follower has no optimum"))
        return None
    if not response.found:
        raise Halt(Code.FAILURE, "Phase I could not solve its linear programs; check the scale of the data")
    if not run.levels.is_feasible(response):
        row = _most_violated_row(run, response.z)
        raise misfit("vertex", f"has no start: the follower's reply in Phase I breaks leader row {row}")
    return response


def _most_violated_row(run: Run, z: Vector) -> str:
    bilevel = run.bilevel
    values = bilevel.rows(z)
    violations = np.maximum(bilevel.row_lower - values, values - bilevel.row_upper)
    return run.model.row_name(int(np.argmax(violations)))
