"""The lower level of an MPEC that has no suffixes.

Each pair determines its variable, and each equality that reaches those variables is matched with one more. The
result is a square mixed complementarity problem: a variational inequality over a box.
"""

from dataclasses import replace

import numpy as np

from bilevel_nl._io.problem import AT_LOWER, AT_UPPER
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Sparse, indices
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.model import Model


def recover_levels(model: Model, needs_leader: bool = True) -> Bilevel | str:
    """The same problem with a follower, or the reason that it has none."""
    bilevel = model.bilevel
    pair_rows, paired, kind = bilevel.complements.T
    if not len(paired):
        return "the problem has neither a follower (suffix level) nor complementarity rows"
    if len(repeated := np.flatnonzero(np.bincount(paired) > 1)):
        return f"its pairs define none: {model.variable_names(repeated)} is in more than one pair"
    equalities, states = _match_equalities(bilevel, paired)
    y, mapping_rows = np.r_[paired, states], np.r_[pair_rows, equalities]
    if needs_leader and len(y) == bilevel.n:
        return "its pairs and equalities determine every variable, which leaves no leader"

    # A bound that no pair names is the leader's, and so becomes a row.
    lower, upper = bilevel.lower.copy(), bilevel.upper.copy()
    lower[np.r_[paired[kind & AT_LOWER == 0], states]] = -np.inf
    upper[np.r_[paired[kind & AT_UPPER == 0], states]] = np.inf
    limited = np.flatnonzero((lower != bilevel.lower) | (upper != bilevel.upper))
    others = np.delete(np.arange(len(bilevel.rows)), mapping_rows)
    rows = Functions.stack(
        [bilevel.rows.take(others), Functions.affine(bilevel.rows.z, Sparse.identity(bilevel.n).take_rows(limited))]
    )
    mapping = bilevel.rows.take(mapping_rows).scaled(1.0, np.r_[np.zeros(len(paired)), bilevel.row_lower[equalities]])
    return replace(
        bilevel,
        lower=lower,
        upper=upper,
        rows=rows,
        row_lower=np.r_[bilevel.row_lower[others], bilevel.lower[limited]],
        row_upper=np.r_[bilevel.row_upper[others], bilevel.upper[limited]],
        complements=bilevel.complements[:0],
        players=[Player("the lower level", y, indices([]), rows.take(indices([])), None, mapping, 1.0, None)],
    )


def _match_equalities(bilevel: Bilevel, paired: Indices) -> tuple[Indices, Indices]:
    """Equalities, and as many more variables. Bounded variables look like the leader's, and are taken last.

    A pair may settle either of its sides, so pairs take part in the matching: in `l complements s`, an equality
    settles the slack s and the pair settles the multiplier l.
    """
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    n, pair_rows = bilevel.n, bilevel.complements[:, 0]
    pattern = (bilevel.rows.pattern + Sparse.of((len(bilevel.rows), n), pair_rows, paired)).canonical()
    is_pair = np.isin(np.arange(len(bilevel.rows)), pair_rows)
    settling = is_pair | (bilevel.row_lower == bilevel.row_upper)
    block = pattern.where(settling[pattern.row]).blocks()
    candidates = np.flatnonzero(settling & np.isin(block[n:], block[paired]))
    cost = 2.0 + np.isfinite(bilevel.lower) + 2 * np.isfinite(bilevel.upper)
    cost[bilevel.rows.pattern.take_rows(pair_rows).column] -= 0.5
    cost[paired] = 1
    edges, count = pattern.take_rows(candidates), len(candidates)
    edges = edges.where((bilevel.lower < bilevel.upper)[edges.column] | np.isin(edges.column, paired))
    unmatched = Sparse.of((count, n + count), np.arange(count), n + np.arange(count), 10.0 * (1 + is_pair[candidates]))
    graph = Sparse.of(edges.shape, edges.row, edges.column, cost[edges.column]) + unmatched
    rows, columns = min_weight_full_bipartite_matching(graph.to_scipy().tocsr())
    rows, columns = candidates[rows[columns < n]], indices(columns[columns < n])
    direct = ~is_pair[rows] & ~np.isin(columns, paired)  # these keep their partners; the order of the rest is free
    return (
        np.r_[rows[direct], rows[~direct & ~is_pair[rows]]],
        np.r_[columns[direct], columns[~direct & ~np.isin(columns, paired)]],
    )
