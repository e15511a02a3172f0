"""A leader who wants the follower's cost high, and raises its prices to that end, as one MILP.

The follower's least cost is its dual's greatest value, so the leader and the dual maximise together and the pairs can
go (Fulkerson and Harding, Math. Program. 13, 1977). The way back is the best response to the MILP's first columns.
"""

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.sparse import renumber
from bilevel_nl._model.mpec import Lpec, Pairs

from .kkt import KktForm


def without_responses(kkt: KktForm, priced: Lpec) -> Lpec | None:
    """`priced` is the form of prices.py. None unless y has no cost in it, and shares no row with x or the multipliers.

    Leaving rows out makes it a relaxation in any case, so its bound is valid. For a min-max problem it is exact.
    """
    bilevel, size = kkt.bilevel, len(priced.cost)
    block = priced.matrix.blocks()
    primal = np.isin(block, block[bilevel.y])
    if priced.hessian is not None or priced.cost[primal[:size]].any() or primal[bilevel.x].any():
        return None
    columns = np.r_[bilevel.x, bilevel.n + np.flatnonzero(~primal[bilevel.n : size])]
    rows = np.flatnonzero(~primal[size:])
    return replace(
        priced,
        cost=priced.cost[columns],
        matrix=priced.matrix.take_rows(rows).take_columns(columns),
        row_lower=priced.row_lower[rows],
        row_upper=priced.row_upper[rows],
        lower=priced.lower[columns],
        upper=priced.upper[columns],
        pairs=Pairs.none(),
        integers=renumber(columns, size)[priced.integers],
        cost_terms=None if priced.cost_terms is None else priced.cost_terms[columns],
        unexpanded=None,
    )
