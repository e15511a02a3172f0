"""A leader who wants the follower's cost high, and raises its prices to that end, as one MILP.

The follower's least cost is its dual's greatest value, so the leader and the dual maximise together (Fulkerson and
Harding, Math. Program. 13, 1977):

    max_x min_y {(c + C x)'y : A y >= b}  =  max_{x, lambda} {b'lambda : A'lambda = c + C x, lambda >= 0}.

The right side is the form of paid_prices.py without y, its rows, and the pairs. Leaving those out is a relaxation, so
the bound is valid whatever F is. It is exact if F is -t f plus terms in x, with t > 0, and the follower is feasible.
The way back is the best response to the MILP's first columns, which are x.
"""

from dataclasses import replace

import numpy as np

from bilevel_nl._model.algebra.sparse import renumber
from bilevel_nl._model.mpec import Lpec, Pairs

from .kkt import KktForm


def dual_milp(kkt: KktForm, priced: Lpec) -> Lpec | None:
    """`priced` is the KKT form with a convex objective, of a problem in which no variable stands for a dual.

    The primal block is y, with every row and column that a chain of entries joins to it. None unless the objective is
    linear, and that block has no cost and no x. Then any feasible point of `priced`, without that block, is feasible
    here and has the same value.
    """
    bilevel = kkt.bilevel
    size = len(priced.cost)
    block = priced.matrix.blocks()
    is_primal = np.isin(block, block[bilevel.y])
    is_primal_column, is_primal_row = is_primal[:size], is_primal[size:]
    if priced.hessian is not None:
        return None
    if priced.cost[is_primal_column].any() or is_primal_column[bilevel.x].any():
        return None

    dual_columns = bilevel.n + np.flatnonzero(~is_primal_column[bilevel.n :])
    columns = np.r_[bilevel.x, dual_columns]
    rows = np.flatnonzero(~is_primal_row)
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
