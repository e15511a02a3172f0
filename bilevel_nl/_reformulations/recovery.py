"""The lower level of an MPEC that has no suffixes.

Each pair determines its variable, and each equality that reaches those variables is matched with one more, a state.
With y for all these, and H for the pairs' rows and the equalities less their right sides, the lower level is

    find y in [a, b] such that H(x, y)'(u - y) >= 0 for all u in [a, b].

That is a variational inequality over a box, or a square mixed complementarity problem. The box has only the bounds
that pairs name, so a state is free and its equality holds. Any other bound on y becomes a row of the leader's.

The rewriting is exact whichever variables are chosen as states; the choice only decides whether x determines y.
The variables stay as they are, so there is no way back to keep for a point. The rows are renumbered.
"""

from dataclasses import replace

import numpy as np

from bilevel_nl._io.problem import AT_LOWER, AT_UPPER
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.model import Model

# The costs in the matching of rows with variables. They are a heuristic, which puts the choices in this order: a
# pair's own variable; a free one; one with bounds, as a leader's decision usually has; and last, no match at all.
_MATCH_PAIRED = 1.0
_MATCH_FREE = 2.0
_MATCH_ADDED_FOR_LOWER_BOUND = 1.0
_MATCH_ADDED_FOR_UPPER_BOUND = 2.0
_MATCH_SAVED_IN_A_PAIRS_ROW = 0.5  # breaks ties for a variable that a pair's row involves
_UNMATCHED_EQUALITY = 10.0
_UNMATCHED_PAIR = 20.0


def recover_levels(model: Model, needs_leader: bool = True) -> Bilevel | str:
    """The same problem with a follower, or the reason that it has none."""
    if not model.structure.has_complementarity:
        return "the problem has neither a follower (suffix level) nor complementarity rows"
    bilevel = model.bilevel
    pair_rows, paired, kind = bilevel.complements.T
    repeated = np.flatnonzero(np.bincount(paired) > 1)
    if len(repeated):
        return f"its pairs define none: {model.variable_names(repeated)} is in more than one pair"
    equalities, states = _match_equalities(bilevel, pair_rows, paired)
    y = np.r_[paired, states]
    if needs_leader and len(y) == bilevel.n:
        return "its pairs and equalities determine every variable, which leaves no leader"

    # A bound that no pair names is the leader's, and so becomes a row.
    lower, upper = bilevel.lower.copy(), bilevel.upper.copy()
    lower[np.r_[paired[(kind & AT_LOWER) == 0], states]] = -np.inf
    upper[np.r_[paired[(kind & AT_UPPER) == 0], states]] = np.inf
    lost_a_bound = np.flatnonzero((lower != bilevel.lower) | (upper != bilevel.upper))

    mapping_rows = np.r_[pair_rows, equalities]
    leader_rows = np.delete(np.arange(len(bilevel.rows)), mapping_rows)
    bound_rows = Functions.affine(bilevel.rows.z, Sparse.identity(bilevel.n).take_rows(lost_a_bound))
    rows = Functions.stack([bilevel.rows.take(leader_rows), bound_rows])
    right_sides = np.r_[np.zeros(len(paired)), bilevel.row_lower[equalities]]
    follower = Player(
        label="the lower level",
        variables=y,
        row_indices=indices([]),
        rows=rows.take(indices([])),
        objective=None,
        mapping=bilevel.rows.take(mapping_rows).scaled(1.0, right_sides),
        scale=1.0,
        convexity=None,
    )
    return replace(
        bilevel,
        lower=lower,
        upper=upper,
        rows=rows,
        row_lower=np.r_[bilevel.row_lower[leader_rows], bilevel.lower[lost_a_bound]],
        row_upper=np.r_[bilevel.row_upper[leader_rows], bilevel.upper[lost_a_bound]],
        complements=bilevel.complements[:0],
        players=[follower],
    )


def _match_equalities(bilevel: Bilevel, pair_rows: Indices, paired: Indices) -> tuple[Indices, Indices]:
    """The equalities of the lower level, and the state that each is put with.

    A pair may settle either of its sides, so pairs take part in the matching: in `l complements s`, an equality
    settles the slack s and the pair settles the multiplier l.
    """
    is_pair = np.isin(np.arange(len(bilevel.rows)), pair_rows)
    rows, columns = _cheapest_matching(bilevel, pair_rows, paired, is_pair)
    is_equality = ~is_pair[rows]
    is_state = ~np.isin(columns, paired)
    is_direct = is_equality & is_state  # these keep their partners; the order of the rest is free
    equalities = np.r_[rows[is_direct], rows[is_equality & ~is_direct]]
    states = np.r_[columns[is_direct], columns[is_state & ~is_direct]]
    return equalities, states


def _cheapest_matching(bilevel: Bilevel, pair_rows: Indices, paired: Indices, is_pair: Mask) -> tuple[Indices, Indices]:
    """Rows and their variables, among the pairs and the equalities that a chain of such rows joins to a pair."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    n = bilevel.n
    pattern = (bilevel.rows.pattern + Sparse.of((len(bilevel.rows), n), pair_rows, paired)).canonical()
    can_settle = is_pair | (bilevel.row_lower == bilevel.row_upper)
    block = pattern.where(can_settle[pattern.row]).blocks()  # of each variable, and then each row
    candidates = np.flatnonzero(can_settle & np.isin(block[n:], block[paired]))

    edges = pattern.take_rows(candidates)
    can_move = bilevel.lower < bilevel.upper
    edges = edges.where(can_move[edges.column] | np.isin(edges.column, paired))
    cost = _matching_costs(bilevel, pair_rows, paired)
    to_variables = Sparse.of(edges.shape, edges.row, edges.column, cost[edges.column])

    # Every row must be matched, so each has a dummy column of its own after the variables.
    each = np.arange(len(candidates))
    dummy_cost = np.where(is_pair[candidates], _UNMATCHED_PAIR, _UNMATCHED_EQUALITY)
    to_dummies = Sparse.of((len(candidates), n + len(candidates)), each, n + each, dummy_cost)
    rows, columns = min_weight_full_bipartite_matching((to_variables + to_dummies).to_scipy().tocsr())
    is_matched = columns < n
    return candidates[rows[is_matched]], indices(columns[is_matched])


def _matching_costs(bilevel: Bilevel, pair_rows: Indices, paired: Indices) -> Vector:
    cost = np.full(bilevel.n, _MATCH_FREE)
    cost[np.isfinite(bilevel.lower)] += _MATCH_ADDED_FOR_LOWER_BOUND
    cost[np.isfinite(bilevel.upper)] += _MATCH_ADDED_FOR_UPPER_BOUND
    cost[bilevel.rows.pattern.take_rows(pair_rows).column] -= _MATCH_SAVED_IN_A_PAIRS_ROW
    cost[paired] = _MATCH_PAIRED
    return cost
