"""Which of a model's numbers are to blame when a proof runs out of digits. These are guesses, for messages only."""

import numpy as np

from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR
from bilevel_nl._model.algebra.sparse import Sparse, Vector, largest
from bilevel_nl._model.conditioning.tidy import PARALLEL_ROUNDING

from .model import Model

_BLAMED_SPREAD = 1e6  # a ratio of coefficients at which the usual tolerance on the larger term hides the smaller
_VISIBLE_SPREAD = 1e3  # numbers that are nearer than this as written would tell the user nothing
_BLAMED_ANGLE = 1 / _BLAMED_SPREAD  # relative, between two rows' directions; where they meet loses as many digits


def why_unproved(model: Model, claim: str) -> str:
    cause = nearly_parallel(model) or widest_spread(model)
    if cause is None:
        cause = "the rows are nearly dependent or leave no interior; loosen or remove such rows"
    return f"rounding errors leave {claim} unproved: {cause}"


def widest_spread(model: Model) -> str | None:
    """The row or objective whose coefficients lie furthest apart, with the cure.

    The scaled coefficients are what the solvers saw, so they come first, if the user can see the spread in the file.
    """
    terms, units = _polynomial_terms(model)
    scaled = np.abs(terms.value)
    written = scaled / units
    count = model.m + len(model.problem.objectives)

    sizes = scaled
    index = _widest_function(terms, scaled, count)
    if index is None or not _is_visible(written[terms.row == index]):
        sizes = written
        index = _widest_function(terms, written, count)
    if index is None:
        return None

    def describe(entry: int) -> str:
        return f"{written[entry]:.3g} on {model.problem.name(VAR, int(terms.column[entry]))}"

    entries = np.flatnonzero(terms.row == index)
    small = describe(entries[sizes[entries].argmin()])
    large = describe(entries[sizes[entries].argmax()])
    if index < model.m:
        name = model.problem.name(ROW, index)
        return f"row {name} has {large} beside {small}; shrink the first, or drop the second"
    name = model.problem.name(OBJECTIVE, index - model.m)
    return f"objective {name} has {large} beside {small}; lower the first or make it a row, or drop the second"


def _polynomial_terms(model: Model) -> tuple[Sparse, Vector]:
    """The scaled coefficients, with each product under its first variable; and the units that each entry is times."""
    functions = model.functions
    left, right, values = functions.product_terms
    terms = functions.linear + Sparse(functions.linear.shape, functions.quadratic.row, left, values)
    units = np.r_[model.units[functions.linear.column], model.units[left] * model.units[right]]
    return terms, units


def _widest_function(terms: Sparse, sizes: Vector, count: int) -> int | None:
    """Of the first `count` functions, the one whose entries' sizes spread most, if that is enough to be blamed."""
    smallest = np.full(terms.shape[0], np.inf)
    biggest = np.zeros(terms.shape[0])
    np.minimum.at(smallest, terms.row, sizes)
    np.maximum.at(biggest, terms.row, sizes)
    spreads = (biggest / smallest)[:count]
    return None if spreads.max(initial=0) < _BLAMED_SPREAD else int(spreads.argmax())


def _is_visible(written: Vector) -> bool:
    return written.max() >= _VISIBLE_SPREAD * written.min()


def nearly_parallel(model: Model) -> str | None:
    """Two linear rows that meet at so narrow an angle that their last digits decide where."""
    by_row = model.functions.linear.take_rows(np.arange(model.m)).T.canonical()
    starts = by_row.column_starts()
    has_several_variables = np.diff(starts) > 1
    first_with_key: dict[bytes, tuple[int, Vector]] = {}
    for row in np.flatnonzero(~model.functions.curved[: model.m] & has_several_variables).tolist():
        entries = slice(starts[row], starts[row + 1])
        columns, values = by_row.row[entries], by_row.value[entries]
        direction = values / values[0]
        key = columns.tobytes() + direction.astype(np.float16).tobytes()  # the same to about three digits
        first, first_direction = first_with_key.setdefault(key, (row, direction))
        if PARALLEL_ROUNDING < largest(direction / first_direction - 1) < _BLAMED_ANGLE:
            names = f"{model.problem.name(ROW, first)} and {model.problem.name(ROW, row)}"
            return f"rows {names} are nearly parallel; replace one by their difference"
    return None
