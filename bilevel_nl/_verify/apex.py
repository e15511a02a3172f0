"""Whether the directions of a follower's norms, in the KKT form, hide a way for the leader to move."""

import numpy as np

from bilevel_nl._core.tolerances import FEASIBILITY, LAST_DIGITS
from bilevel_nl._model.algebra.least_squares import least_squares
from bilevel_nl._model.algebra.sparse import Mask, Sparse, Vector, indices, largest
from bilevel_nl._model.cones.norms import Norms
from bilevel_nl._reformulations.kkt import KktForm
from bilevel_nl._reformulations.polar import PolarNorms

from .regularity import has_full_row_rank

_NEAR_AN_APEX = 1e-4  # a radius that the test of stationarity may take for zero


def has_settled_directions(kkt: KktForm, w: Vector) -> bool:
    """In the form, an argument u = r d can leave its apex only along d. That is all that it can do if d is unique.

    It is unique if its norm has a positive weight in the Lagrangian, and the gradients of the entries of u are
    independent of each other and of the active rows and bounds. The multipliers near w are then near w's own.
    A limit that a cone imposes anyway, as |u| <= t does t >= 0, changes no response and does not count.
    """
    return all(_is_settled(kkt, polar, w) for player, polar in kkt.polars.items() if player in kkt.bilevel.players)


def _is_settled(kkt: KktForm, polar: PolarNorms, w: Vector) -> bool:
    bilevel = kkt.bilevel
    player, norms = polar.player, polar.norms
    is_apex = w[polar.radii] <= _NEAR_AN_APEX
    if not is_apex.any():
        return True
    if np.any(norms.pulls(w, w[kkt.multiplier_of[player.row_indices]])[is_apex] <= FEASIBILITY):
        return False

    # The limits are those of its rows, and then of its variables.
    z = w[: bilevel.n]
    y = player.variables
    values = np.r_[player.rows(z), z[y]]
    at_lower = values - np.r_[bilevel.row_lower[player.row_indices], bilevel.lower[y]] <= FEASIBILITY
    at_upper = np.r_[bilevel.row_upper[player.row_indices], bilevel.upper[y]] - values <= FEASIBILITY
    at_apex = is_apex[norms.norm_of]
    entry_slopes = norms.arguments.jacobian(z)
    of_norms = entry_slopes.scale_rows(np.where(at_apex, 0, norms.weights(z)[norms.norm_of] * w[polar.directions]))
    row_slopes = norms.rows.jacobian(z) + norms.summed_into_rows(of_norms)
    slopes = Sparse.stack([row_slopes, Sparse.identity(bilevel.n).take_rows(y)]).canonical()

    inwards = slopes.scale_rows(at_lower.astype(float) - at_upper.astype(float)).canonical()
    is_linear = np.r_[~player.rows.curved, np.ones(len(y), dtype=bool)]
    counts = (at_lower | at_upper) & ~_is_implied(norms, z, is_apex, inwards, is_linear)
    active_rows = np.flatnonzero(counts[: len(player.rows)])
    active = Sparse.stack([slopes.take_rows(active_rows), entry_slopes.take_rows(np.flatnonzero(at_apex))])
    return has_full_row_rank(active.take_columns(y[~counts[len(player.rows) :]]).canonical())


def _is_implied(norms: Norms, z: Vector, is_apex: Mask, inwards: Sparse, is_linear: Mask) -> Mask:
    """Which linear limits follow from a cone at its apex. A step s keeps active limit i if row i of `inwards` s >= 0.

    The cone asks for g's >= |w U s|, where g is its own such row. If another is a g + w U'b with |b| <= a, then its
    product with s is at least a (g's - |w U s|), which is not negative.
    """
    is_implied = np.zeros(len(is_linear), dtype=bool)
    weighted = norms.arguments.jacobian(z).scale_rows(norms.weights(z)[norms.norm_of])
    is_alone = norms.by_row.T @ (norms.by_row @ np.ones(len(norms))) == 1
    for k in np.flatnonzero(is_apex & is_alone):
        axis = inwards.take_rows(norms.row_of[[k]])
        cone = Sparse.stack([axis, weighted.take_rows(np.flatnonzero(norms.norm_of == k))]).T
        neighbours = np.unique(inwards.row[np.isin(inwards.column, axis.column)])
        for limit in neighbours[is_linear[neighbours]]:
            target = inwards.take_rows(indices([limit])).T @ np.ones(1)
            factors = least_squares(cone, target)
            is_combination = largest(cone @ factors - target) <= LAST_DIGITS * largest(target)
            is_implied[limit] |= is_combination and np.linalg.norm(factors[1:]) <= factors[0] * (1 + LAST_DIGITS)
    return is_implied
