"""The lower level as square equations, with one unknown t for each pair: Robinson's normal map, smoothed.

Let psi(u) = (u + sqrt(u^2 + 4 mu)) / 2 (Chen and Harker, SIAM J. Matrix Anal. Appl. 14, 1993). A pair of the KKT form
has a variable v with a bound, sign * (v - bound) >= 0, and a multiplier. With u = sign * (bound - t), put

    the multiplier's side = psi(u),    v = t + sign * psi(u),    so that v's side = psi(-u).

The sides' product is mu, and so the pair needs no row. The two pairs of a variable with two bounds share one t, and v
has a term for each; their products are then only near mu. A variable in no pair is its own unknown.

At mu = 0, v is t projected onto its bounds and the form is exact. Above it the solution is the follower's central
path, which is smooth in x. `point` is the way back, and `unknowns` the way in.
"""

from __future__ import annotations

import numpy as np

from bilevel_nl._model.algebra.sparse import Sparse, Vector, accumulate, renumber

from .kkt import KktForm

_LEAST_PSI_DIVISOR = 1e-300  # only keeps 0 / 0 out of the formula that np.where discards


class NormalMap:
    """Its points p are the leader's variables that are free to move, and then t.

    `carriers[k]` is the variable of the KKT form that p[k] stands for, and `rows` are the equations for t.
    """

    def __init__(self, kkt: KktForm) -> None:
        self.mpec = mpec = kkt.mpec
        bilevel = kkt.bilevel
        size = len(mpec.lower)
        # Of each pair, the first side is v's and the second the multiplier's.
        variables, self._multipliers = mpec.pairs.column.T
        self._sign, self._multiplier_sign = mpec.pairs.sign.T
        self._bound, _ = mpec.pairs.bound.T

        can_move = mpec.lower < mpec.upper
        y_can_move = can_move[kkt.stationary_in]
        self.x = bilevel.x[can_move[bilevel.x]]
        of_rows = np.setdiff1d(np.arange(bilevel.n, size), self._multipliers)  # their slacks and free multipliers
        self.carriers = np.r_[self.x, kkt.stationary_in[y_can_move], of_rows]

        # The equations are in the order of t, to fill the diagonal.
        range_rows = np.arange(len(bilevel.rows) + len(bilevel.y), len(mpec.rows))
        self.rows = np.r_[kkt.stationarity[y_can_move], kkt.follower_rows, range_rows]
        self.leader_rows = np.flatnonzero(~bilevel.is_follower_row)

        self._unknown_of = renumber(self.carriers, size)  # the place in p that each variable follows; -1 if it is fixed
        self._unknown_of_pair = self._unknown_of[variables]
        self._unknown_of[self._multipliers] = self._unknown_of_pair

    def unknowns(self, w: Vector) -> Vector:
        """p, by t = v - sign * (the multiplier's side)."""
        _, multiplier_sides = self.mpec.pairs.sides(w).T
        return w[self.carriers] - self._summed_by_unknown(self._sign * multiplier_sides)

    def point(self, p: Vector, mu: float) -> Vector:
        """w. The fixed variables are at their bounds."""
        mpec = self.mpec
        psi, _ = self._psi(p, mu)
        w = mpec.lower.copy()
        w[self.carriers] = p + self._summed_by_unknown(self._sign * psi)
        w[self._multipliers] = self._multiplier_sign * psi
        return np.clip(w, mpec.lower, mpec.upper)

    def rates(self, p: Vector, mu: float) -> tuple[Vector, Vector]:
        """The first and second derivative of each variable of w in the unknown that it follows.

        With r the square root, psi' = psi / r and psi'' = 2 mu / r^3, and du/dt = -sign. At the kink, where r = 0,
        psi' is taken as the mean of its two sides.
        """
        psi, root = self._psi(p, mu)
        slope = np.where(root > 0, psi / root, 0.5)
        curvature = np.where(root > 0, 2 * mu / root**3, 0)
        zero = 0 * p  # NaN where p is not finite, so that the rates are too

        first = np.zeros(len(self._unknown_of))
        first[self.carriers] = 1 + zero + self._summed_by_unknown(-slope)
        first[self._multipliers] = -self._sign * self._multiplier_sign * slope
        second = np.zeros(len(self._unknown_of))
        second[self.carriers] = zero + self._summed_by_unknown(self._sign * curvature)
        second[self._multipliers] = self._multiplier_sign * curvature
        return first, second

    def columns(self, matrix: Sparse, rates: Vector) -> Sparse:
        """The chain rule: from columns for the variables of the KKT form to columns for p."""
        matrix = matrix.scale_columns(rates)
        row_count, _ = matrix.shape
        unknown = self._unknown_of[matrix.column]
        return Sparse((row_count, len(self.carriers)), matrix.row, unknown, matrix.value).where(unknown >= 0)

    def pull_back(self, gradient: Vector, rates: Vector) -> Vector:
        """The chain rule: from a gradient in w to one in p."""
        moves = self._unknown_of >= 0
        return accumulate(self._unknown_of[moves], (gradient * rates)[moves], len(self.carriers))

    def _psi(self, p: Vector, mu: float) -> tuple[Vector, Vector]:
        """psi(u) for each pair, and r = sqrt(u^2 + 4 mu). For u < 0 it is 2 mu / (r - u), in which nothing cancels."""
        u = self._sign * (self._bound - p[self._unknown_of_pair])
        root = np.sqrt(u**2 + 4 * mu)
        psi = np.where(u >= 0, (u + root) / 2, 2 * mu / np.maximum(root - u, _LEAST_PSI_DIVISOR))
        return psi, root

    def _summed_by_unknown(self, of_pairs: Vector) -> Vector:
        return accumulate(self._unknown_of_pair, of_pairs, len(self.carriers))
