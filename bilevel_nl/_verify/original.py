"""The final check on the model as it was written, for a point of the model that presolve has left.

Presolve is exact in theory. These tests see to it that no answer rests on that alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._core.tolerances import FEASIBILITY, ROUNDING
from bilevel_nl._follower.followers import Followers
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.model import Model
from bilevel_nl._model.presolve.chain import Presolved
from bilevel_nl._model.structure.follower import FollowerStructure

from .feasibility import check_feasibility
from .final import check_followers
from .verdict import Verdict

_GAIN_OF_TWO_CHECKS = 2 * FEASIBILITY  # relative to max(1, |f|): each of two solves may be off by what one allows
_LAST_DIGIT_TRIALS = 32  # each leaves a root defined about half of the time

# For solving the followers as written. They are proved already, and this only guards against a fault in presolve.
_AS_WRITTEN_WORK = 0.5
_AS_WRITTEN_SHARE = 0.2  # of the run's work so far


def check_original(model: Model, z: Vector, verdict: Verdict) -> Verdict:
    """For a point that has passed with this verdict: the file's own rows, bounds, pairs and integers, and its F."""
    if not isinstance(model, Presolved):
        return verdict
    original = model.original
    restored = model.restore(z)
    feasibility = check_feasibility(original, restored)
    if not feasibility.passed:
        if model.passes_nominal_bound(z):
            raise _bound_may_bind()
        return feasibility

    value, _ = model.objectives(z)
    as_written, _ = original.objectives(restored)
    if value is not None and as_written is not None:
        terms = original.bilevel.objective.term_sizes(restored)[0] / abs(original.scale)
        if abs(as_written - value) > FEASIBILITY * max(1, abs(value)) + ROUNDING * terms:
            return Verdict(f"its objective is {as_written:.10g} as written, and {value:.10g} after presolve")
    return replace(verdict, violation=feasibility.violation)


def defined_as_written(model: Model, z: Vector) -> Vector:
    """z, or a point that differs in its last digits, if only at z a root is undefined in the file.

    At the apex of a norm that is multiplied out, the sum under the root is rounding, which may be negative.
    """
    bilevel = model.bilevel
    if not isinstance(model, Presolved) or all(player.norms is None for player in bilevel.players):
        return z
    random = np.random.default_rng(0)
    point = z
    for _ in range(_LAST_DIGIT_TRIALS):
        if not np.isnan(model.original.functions(model.restore(point))).any():
            return point
        point = z.copy()
        point[bilevel.y] *= 1 + ROUNDING * random.uniform(-1, 1, len(bilevel.y))
        point = np.clip(point, bilevel.lower, bilevel.upper)
        point[bilevel.integers] = z[bilevel.integers]
    return z


def require_exact_model(model: Model) -> None:
    """End the search if presolve dropped a bound. A ray, for one, may meet it further out than it is tested."""
    if isinstance(model, Presolved) and model.is_relaxed:
        raise _bound_may_bind()


def _bound_may_bind() -> Halt:
    return Halt(Code.FAILURE, "presolve took a bound on an objective for idle, and it may not be; set presolve=0")


def follower_moves_as_written(model: Model, z: Vector, clock: Clock, seed: int) -> bool:
    """Whether a follower, solved afresh as it was written, is shown to have a better response.

    As written it may have kinks or nonlinear equalities, which allow no proof. So a search that is brief will do.
    """
    original = model.original
    if original is model or not original.structure.has_follower:
        return False
    restored = model.restore(z)
    followers = original.structure.followers
    if any(len(follower.player.integers) and not _is_a_mip(follower) for follower in followers):
        return False
    verdict = Verdict()
    with clock.spending_at_most(_AS_WRITTEN_WORK + _AS_WRITTEN_SHARE * clock.work):
        players = Followers(original.structure, clock, seed).players
        verdict = check_followers(original, players, restored, thorough=False)
    if verdict.better is None:
        return False
    (number, *_), _ = verdict.better
    _, objectives = original.objectives(restored)
    return verdict.gain > _GAIN_OF_TWO_CHECKS * max(1, abs(objectives[number] or 0))


def _is_a_mip(follower: FollowerStructure) -> bool:
    """No other kind of integer follower has a solver."""
    return not follower.player.rows.curved.any() and follower.has_convex_quadratic_objective
