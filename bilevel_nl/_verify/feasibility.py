"""The file's own rows, bounds, pairs and integers at a point."""

import numpy as np

from bilevel_nl._core.tolerances import EPSILON, FEASIBILITY, ROUNDING
from bilevel_nl._io.problem import AT_LOWER, AT_UPPER, ROW, VAR
from bilevel_nl._model.algebra.lattice import NEAR_WHOLE
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, indices
from bilevel_nl._model.bilevel import excess
from bilevel_nl._model.model import Model

from .verdict import Verdict

_SOLVERS_MISS = 1e-8  # of a large limit: the most that a solver leaves, since it works on scaled rows
_FARTHEST = 1e-3  # of the variables' sizes, from where a row holds. On y^2 <= 0 a solver stops that far short.


def check_feasibility(model: Model, z: Vector) -> Verdict:
    problem, m = model.problem, model.m
    rows, point = model.functions(z)[:m], z * model.units
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    # A variable in small units, or a row with small coefficients, is held to a tolerance that is as much smaller.
    units, norms = np.minimum(1, model.units), np.where(model.norms[:m] > 0, np.minimum(1, model.norms[:m]), 1)
    terms = model.functions.term_sizes(z)[:m]
    rounding = 4 * EPSILON * terms
    row, column, kind = indices([(i, *pair) for i, pair in problem.complements.items()]).reshape(-1, 3).T
    box = np.where(kind & AT_LOWER, lower[column], -np.inf), np.where(kind & AT_UPPER, upper[column], np.inf)
    function = (rows - np.clip(rows, -rounding, rounding))[row] / norms[row]
    pairs = np.zeros(m)
    pairs[row] = np.abs(np.clip(function, *((point[column] - limit) / units[column] for limit in box[::-1])))
    fractions = np.zeros(model.n)
    fractions[problem.integers] = np.abs(z - np.round(z))[problem.integers]

    limits = np.clip(rows, problem.row_lower, problem.row_upper)
    beyond = np.where(model.imposed, np.abs(rows - limits), 0)
    relative = np.maximum(beyond - rounding, 0) / np.maximum(norms, np.abs(limits))
    outside = np.maximum(excess(point, lower, upper) - ROUNDING * np.abs(point), 0) / units
    tests = (
        ("the bounds of", VAR, outside),
        ("row", ROW, relative),
        ("complementarity in", ROW, pairs),
        ("the integrality of", VAR, fractions),
    )
    worst = 0.0
    for what, owner, sizes in tests:
        sizes = np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)
        worst = max(worst, float(sizes.max(initial=0)))
        if worst > FEASIBILITY:
            name = problem.name(owner, int(sizes.argmax()))
            return Verdict(
                f"it misses {what} {name} by {worst:.1e}" if worst < np.inf else f"{name} is undefined", worst
            )
    leader, followers = model.objectives(z)
    if not all(value is None or np.isfinite(value) for value in (leader, *followers)):
        return Verdict("an objective is undefined", np.inf)

    real = np.maximum(beyond - ROUNDING * (terms + np.abs(limits) + model.constant_sizes), 0)
    broken = model.is_row_of_integers & (real > NEAR_WHOLE * norms)
    if (large := real > FEASIBILITY * norms).any():
        broken |= large & ~_is_harmless(model, z, np.sign(limits - rows) * real, limits)
    if (curved := model.functions.curved[:m] & (real > 0)).any():  # exp(-y) <= exp(-x) is missed by little anywhere
        slopes = abs(model.functions.jacobian(z).canonical()) @ np.maximum(np.abs(z), 1)
        broken |= curved & (slopes[:m] > 0) & (real > _FARTHEST * slopes[:m])
    if broken.any():
        first = int(broken.argmax())
        return Verdict(f"it misses row {problem.name(ROW, first)} by {beyond[first]:.1e}", worst)
    return Verdict(violation=worst)


def _is_harmless(model: Model, z: Vector, needed: Vector, limits: Vector) -> Mask:
    """Which misses a large limit excuses: those that a step could mend which is too short to change F.

    `needed` is the change in each row that would mend it.
    """
    bilevel = model.bilevel
    slopes: Sparse = model.functions.jacobian(z).take_rows(np.arange(model.m)).canonical()
    room = np.where(slopes.value * needed[slopes.row] > 0, (bilevel.upper - z)[slopes.column], 0)
    room += np.where(slopes.value * needed[slopes.row] < 0, (z - bilevel.lower)[slopes.column], 0)
    mends = np.abs(slopes.value) * room >= np.abs(needed[slopes.row])
    steepest = slopes.where(mends & ~np.isin(slopes.column, bilevel.integers)).row_norms()
    step = np.abs(needed) / steepest

    # The other variables may have to follow, so every one is taken to move as far.
    objective = bilevel.objective
    change = step * np.abs(objective.gradient(z)).sum() + step**2 * np.abs(objective.hessian(z).value).sum() / 2
    allowed = FEASIBILITY * max(abs(model.scale), abs(objective.value(z)))
    return (np.abs(needed) <= _SOLVERS_MISS * np.abs(limits)) & (change <= allowed)
