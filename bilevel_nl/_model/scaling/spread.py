"""Which of a model's numbers are to blame when a proof runs out of digits."""

import numpy as np

from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._model.model import Model

_WIDE = 1e6
_STRIKING = 1e3  # numbers that are nearer than this as written would tell the user nothing


def widest_spread(model: Model) -> str | None:
    """The row or objective whose coefficients lie furthest apart, with the cure."""
    problem, functions = model.problem, model.functions
    products, count = functions.quadratic, model.m + len(problem.objectives)
    left, right = functions.left[products.column], functions.right[products.column]
    terms = functions.linear + Sparse(functions.linear.shape, products.row, left, products.value)
    units = np.r_[model.units[functions.linear.column], model.units[left] * model.units[right]]
    spread = np.zeros(count)
    scaled, written = np.abs(terms.value), np.abs(terms.value) / units
    for sizes in (scaled, written):
        smallest, biggest = np.full(len(functions), np.inf), np.zeros(len(functions))
        np.minimum.at(smallest, terms.row, sizes)
        np.maximum.at(biggest, terms.row, sizes)
        if (spread := (biggest / smallest)[:count]).max(initial=0) >= _WIDE:
            shown = written[terms.row == spread.argmax()]
            if shown.max() >= _STRIKING * shown.min():
                break
    if spread.max(initial=0) < _WIDE:
        return None
    worst = int(spread.argmax())
    own = np.flatnonzero(terms.row == worst)
    small, large = (
        f"{abs(terms.value[k]) / units[k]:.3g} on {problem.name(VAR, int(terms.column[k]))}"
        for k in own[[sizes[own].argmin(), sizes[own].argmax()]]
    )
    if worst < model.m:
        return f"row {problem.name(ROW, worst)} has {large} beside {small}; shrink the first, or drop the second"
    name = problem.name(OBJECTIVE, worst - model.m)
    return f"objective {name} has {large} beside {small}; lower the first or make it a row, or drop the second"


def nearly_parallel(model: Model) -> str | None:
    """Two linear rows that meet at so narrow an angle that their last digits decide where."""
    by_row = model.functions.linear.take_rows(np.arange(model.m)).T.canonical()
    starts, seen = by_row.column_starts(), dict[bytes, tuple[int, Vector]]()
    for row in np.flatnonzero(~model.functions.curved[: model.m] & (np.diff(starts) > 1)).tolist():
        span = slice(starts[row], starts[row + 1])
        direction = by_row.value[span] / by_row.value[span][0]
        twin, other = seen.setdefault(
            by_row.row[span].tobytes() + direction.astype(np.float16).tobytes(), (row, direction)
        )
        if 1e-14 < largest(direction / other - 1) < 1 / _WIDE:
            names = " and ".join(model.problem.name(ROW, k) for k in (twin, row))
            return f"rows {names} are nearly parallel; replace one by their difference"
    return None


def why_unproved(model: Model, claim: str) -> str:
    cause = nearly_parallel(model) or widest_spread(model)
    cause = cause or "the rows are nearly dependent or leave no interior; loosen or remove such rows"
    return f"rounding errors leave {claim} unproved: {cause}"
