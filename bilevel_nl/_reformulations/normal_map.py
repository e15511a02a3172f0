"""The lower level as square equations, with one unknown t for each pair: Robinson's normal map, smoothed.

A pair's sides are psi(t) and psi(-t), where psi(t) = (t + sqrt(t^2 + 4 mu)) / 2 (Chen and Harker, SIAM J. Matrix Anal.
Appl. 14, 1993). Their product is mu. At mu = 0 the form is exact, and above it the solution is the follower's central
path, which is smooth in x. `point` is the way back.
"""

from __future__ import annotations

import numpy as np

from bilevel_nl._model.algebra.sparse import Sparse, Vector, accumulate, renumber

from .kkt import KktForm


class NormalMap:
    """Its points p are the leader's variables that are free to move, and then t."""

    def __init__(self, kkt: KktForm) -> None:
        self.mpec = mpec = kkt.mpec
        bilevel, pairs, movable = kkt.bilevel, mpec.pairs, mpec.lower < mpec.upper
        self.x = bilevel.x[movable[bilevel.x]]
        added = np.setdiff1d(np.arange(bilevel.n, len(movable)), pairs.column[:, 1])
        moves = movable[kkt.stationary_in]
        self.carriers = np.r_[self.x, kkt.stationary_in[moves], added]
        ranges = np.arange(len(bilevel.rows) + len(bilevel.y), len(mpec.rows))
        self.rows = np.r_[kkt.stationarity[moves], kkt.follower_rows, ranges]  # in the order of t, to fill the diagonal
        self.leader_rows = np.flatnonzero(~bilevel.is_follower_row)
        self._unknown = renumber(self.carriers, len(movable))  # the place in p that each variable follows
        self._of_pair = self._unknown[pairs.column[:, 0]]
        self._unknown[pairs.column[:, 1]] = self._of_pair

    def unknowns(self, w: Vector) -> Vector:
        pairs = self.mpec.pairs
        return w[self.carriers] - accumulate(self._of_pair, pairs.sign[:, 0] * pairs.sides(w)[:, 1], len(self.carriers))

    def _psi(self, p: Vector, mu: float) -> tuple[Vector, Vector]:
        """Each pair's second side, and the square root."""
        pairs = self.mpec.pairs
        outside = pairs.sign[:, 0] * (pairs.bound[:, 0] - p[self._of_pair])
        root = np.sqrt(outside**2 + 4 * mu)
        return np.where(outside >= 0, (outside + root) / 2, 2 * mu / np.maximum(root - outside, 1e-300)), root

    def _spread(self, of_carriers: Vector, first: Vector, second: Vector, rest: Vector) -> Vector:
        pairs = self.mpec.pairs
        rest[self.carriers] = of_carriers + accumulate(self._of_pair, first, len(self.carriers))
        rest[pairs.column[:, 1]] = second
        return rest

    def point(self, p: Vector, mu: float) -> Vector:
        mpec, side = self.mpec, self._psi(p, mu)[0]
        w = self._spread(p, mpec.pairs.sign[:, 0] * side, mpec.pairs.sign[:, 1] * side, mpec.lower.copy())
        return np.clip(w, mpec.lower, mpec.upper)

    def rates(self, p: Vector, mu: float) -> tuple[Vector, Vector]:
        """The first and second derivative of each variable in the unknown that it follows."""
        (side, root), sign, size = self._psi(p, mu), self.mpec.pairs.sign, len(self._unknown)
        slope, bend = np.where(root > 0, side / root, 0.5), np.where(root > 0, 2 * mu / root**3, 0)
        first = self._spread(1 + 0 * p, -slope, -sign[:, 0] * sign[:, 1] * slope, np.zeros(size))
        return first, self._spread(0 * p, sign[:, 0] * bend, sign[:, 1] * bend, np.zeros(size))

    def columns(self, matrix: Sparse, rates: Vector) -> Sparse:
        """The chain rule: from columns for the variables of the KKT form to columns for p."""
        matrix = matrix.scale_columns(rates)
        shape = matrix.shape[0], len(self.carriers)
        return Sparse(shape, matrix.row, self._unknown[matrix.column], matrix.value).where(
            self._unknown[matrix.column] >= 0
        )

    def pull_back(self, gradient: Vector, rates: Vector) -> Vector:
        moving = self._unknown >= 0
        return accumulate(self._unknown[moving], (gradient * rates)[moving], len(self.carriers))
