"""Bounds, infeasibility and rays of an LP or a convex QP, by weak duality.

After Neumaier and Shcherbina (Math. Program. 99, 2004): any multipliers give a bound, once each reduced cost is
weighed by how far its variable can move. They round outwards and need finite bounds. We instead count a sum as
zero when it is within the rounding of its own terms, which decimal data call for anyway. No test that accepts
anything changes with the units of a variable or with a term in another row, but for `_rounding_charge`.

The formulas below are for

    minimise q(v) = c'v + v'Hv / 2  subject to  row_lower <= Av <= row_upper,  lower <= v <= upper.

y are multipliers of the rows. b is the limit that each selects: b_i = row_lower_i if y_i > 0, else row_upper_i. Then

    y'Av >= y'b  at every feasible v.                                                                          (1)

r = c + Hw - A'y are the reduced costs at a point w. The terms of a sum are the magnitudes that went into it, added
up: those of A'y are |A|'|y|.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._core.tolerances import EPSILON, ROUNDING
from bilevel_nl._model.algebra.sparse import Indices, Vector
from bilevel_nl._model.mpec import Lpec

# Relative to max(unit, |value|).
_NEGLIGIBLE_GAIN = 1e-12  # far inside any gap, so that a tighter estimate is not worth its cost
_FREE_MULTIPLIER_ROUNDING = 1e-7  # what the rounding of y may add to a bound; docs/results.md promises no more

# Of A'y's terms to the largest cost. Beyond it, their rounding is some 1e-5 of that cost, and could pass for one.
_SWAMPING_RATIO = 1e9

# Absolute, in a scaled row: what constants that cancelled before we saw them may have left in its limit.
_REFUTED_ROW_NOISE = 1e-11  # a Farkas ray must show more than this
_SATISFIED_ROW_NOISE = _REFUTED_ROW_NOISE / 100  # a point may miss by this; far less, to keep the two tests apart

# Times the accuracy asked for. A row's value has the errors of its variables as well as the rounding of its own sum.
_ROW_ACCURACY_FACTOR = 4


class Evidence:
    """The pairs and integers are ignored. The bounds that each method takes lie within the problem's own.

    `unit` is what counts as one where the objective is near zero.
    """

    def __init__(self, problem: Lpec, unit: float = 1.0) -> None:
        self._unit = unit
        self._A = problem.matrix.canonical().for_products()
        self._abs_A = abs(self._A)
        self._AT = self._A.T
        self._abs_AT = self._abs_A.T
        self.restate(problem)

    def restate(self, problem: Lpec) -> None:
        """Take another problem with the same matrix and Hessian."""
        self.problem = problem
        self.__dict__.pop("_implied_bounds", None)  # they were the last problem's
        has_lower = np.isfinite(problem.row_lower)
        has_upper = np.isfinite(problem.row_upper)
        self._least_y = np.where(has_upper, -np.inf, 0)
        self._greatest_y = np.where(has_lower, np.inf, 0)
        self._finite_row_lower = np.where(has_lower, problem.row_lower, 0)
        self._finite_row_upper = np.where(has_upper, problem.row_upper, 0)

    @cached_property
    def _implied_bounds(self) -> tuple[Vector, Vector]:
        """Bounds that every feasible point satisfies, from the rows."""
        return self.problem.implied_bounds()

    # Multipliers and reduced costs

    def _with_valid_signs(self, y: Vector) -> Vector:
        """y, but zero where its sign would select an infinite limit."""
        return np.minimum(np.maximum(y, self._least_y), self._greatest_y)

    def _selected_limits(self, y: Vector) -> Vector:
        """b, for a y with valid signs. An infinite limit meets only y_i = 0, and is given as zero."""
        return np.where(y > 0, self._finite_row_lower, self._finite_row_upper)

    def _raw_reduced_costs(self, w: Vector, y: Vector) -> tuple[Vector, Vector]:
        """r as it is computed, and its terms."""
        terms = self.problem.gradient_terms(w) + self._abs_AT @ np.abs(y)
        reduced = self.problem.gradient(w) - self._AT @ y
        return reduced, terms

    def reduced_costs(self, w: Vector, y: Vector) -> tuple[Vector, Vector]:
        """r, zero where it is only rounding, and its terms."""
        reduced, terms = self._raw_reduced_costs(w, y)
        is_rounding = np.abs(reduced) <= ROUNDING * terms
        return np.where(is_rounding, 0, reduced), terms

    def rates(self, y: Vector) -> Vector:
        """-A'y, the reduced costs of a problem with no objective, zero where they are only rounding.

        y is first given valid signs, so that (1) holds for it.
        """
        y = self._with_valid_signs(y)
        combined_row = self._AT @ y
        terms = self._abs_AT @ np.abs(y)
        is_rounding = np.abs(combined_row) <= ROUNDING * terms
        return np.where(is_rounding, 0, -combined_row)

    def significant_multipliers(self, w: Vector, y: Vector, accuracy: float) -> Vector:
        """The multipliers of the bounds and then the rows, but zero for any that may be only an error.

        r_j counts if it exceeds `accuracy` times its terms. y_i counts if A_ij y_i does, for some j.
        """
        reduced, terms = self.reduced_costs(w, y)
        bound_counts = np.abs(reduced) > accuracy * terms
        matrix = self.problem.matrix
        entry_counts = np.abs(matrix.value * y[matrix.row]) > accuracy * terms[matrix.column]
        row_counts = np.bincount(matrix.row[entry_counts], minlength=len(y)) > 0
        return np.r_[np.where(bound_counts, reduced, 0), np.where(row_counts, y, 0)]

    # Bounds

    def bound(self, w: Vector, y: Vector, lower: Vector, upper: Vector) -> float:
        """No feasible point has a lower value. w is any point and y any multipliers of the rows."""
        value = self.problem.value(w)
        bound = value - self.gain(w, y, lower, upper, value)
        return -np.inf if np.isnan(bound) else bound

    def gain(self, w: Vector, y: Vector, lower: Vector, upper: Vector, value: float) -> float:
        """The most by which a feasible point can be better than w, whose value is given. w need not be feasible.

        Let D be a diagonal with 0 <= D <= H. For any feasible v, with s = w - v,

            q(w) - q(v)  =  (r + A'y)'s - s'Hs / 2
                        <=  y'(Aw - b) + sum_j (r_j s_j - D_j s_j^2 / 2)       by (1).

        `_variable_gains` bounds each term of the sum. An r_j that is within the rounding of its terms counts as zero,
        and `_rounding_charge` adds a margin for those.
        """
        problem = self.problem
        y = self._with_valid_signs(y)
        cost_terms = problem.gradient_terms(w)
        multiplier_terms = self._abs_AT @ np.abs(y)
        reduced = problem.gradient(w) - self._AT @ y
        nonzero = (np.abs(reduced) > ROUNDING * (cost_terms + multiplier_terms)).nonzero()[0]
        scale = max(self._unit, abs(value))

        from_variables = self._variable_gains(w, reduced, nonzero, lower, upper, scale).sum()
        from_rows = y @ (self._A @ w - self._selected_limits(y))
        charge = _rounding_charge(w, reduced, nonzero, cost_terms, multiplier_terms, lower, upper, scale)
        gain = float(from_variables + from_rows) + charge
        return gain if gain == gain else np.inf  # NaN proves nothing

    def _variable_gains(
        self, w: Vector, reduced: Vector, columns: Indices, lower: Vector, upper: Vector, scale: float
    ) -> Vector:
        """For each j of `columns`, a bound on r_j s_j - D_j s_j^2 / 2, where s_j = w_j - v_j and v is feasible.

        Each of these is one, so the least is too:

            r_j (w_j - lower_j) if r_j > 0, else r_j (w_j - upper_j);
            the same with the bounds that the rows imply;
            r_j^2 / (2 D_j) if D_j > 0, the maximum over all s_j.
        """
        r = reduced[columns]
        start = w[columns]
        gains = r * (start - np.where(r > 0, lower[columns], upper[columns]))
        if gains.sum() > _NEGLIGIBLE_GAIN * scale:
            implied_lower, implied_upper = self._implied_bounds
            within_implied = r * (start - np.where(r > 0, implied_lower[columns], implied_upper[columns]))
            gains = np.minimum(gains, within_implied)
            if self.problem.hessian is not None:
                D = self._diagonal_below_hessian[columns]
                gains = np.where(D > 0, np.minimum(gains, r**2 / (2 * D)), gains)
        return gains

    @cached_property
    def _diagonal_below_hessian(self) -> Vector:
        """A D >= 0 for which H - D is positive semidefinite, to rounding.

        Take D_j = H_jj - sum_{k != j} |H_jk|. Then H - D is diagonally dominant, and so semidefinite (Gershgorin).
        An independent block of H in which some D_j is negative gets D = 0 throughout, which holds as q is convex.
        """
        assert self.problem.hessian is not None
        hessian = self.problem.hessian.canonical()
        ones = np.ones(hessian.shape[0])
        diagonal = hessian.where(hessian.row == hessian.column) @ ones
        row_sums = abs(hessian) @ ones
        dominance = 2 * diagonal - row_sums * (1 + ROUNDING)  # rounded down
        is_negative = dominance < -2 * ROUNDING * row_sums  # by more than that rounding down explains
        block_of = hessian.blocks()[: len(ones)]
        in_failed_block = np.isin(block_of, block_of[is_negative])
        return np.where(in_failed_block, 0, np.maximum(dominance, 0))

    # Solutions

    def is_swamped(self, w: Vector, y: Vector) -> bool:
        """On dependent rows a QP solver's multipliers can be huge and cancel. Their rounding would excuse anything."""
        if self.problem.hessian is None:
            return False
        largest_cost = self.problem.gradient_terms(w).max(initial=0)
        largest_multiplier_terms = (self._abs_AT @ np.abs(y)).max(initial=0)
        return bool(0 < _SWAMPING_RATIO * largest_cost < largest_multiplier_terms)

    def is_solution(self, w: Vector, y: Vector, lower: Vector, upper: Vector, accuracy: float = ROUNDING) -> bool:
        """Whether the KKT conditions hold, each to `accuracy` times its own terms. For a convex q they suffice.

        They are: w is feasible; a row with y_i != 0 is at b_i; w_j = lower_j if r_j > 0, and upper_j if r_j < 0.
        """
        if self.is_swamped(w, y):
            return False
        reduced, terms = self._raw_reduced_costs(w, y)
        is_zero = np.abs(reduced) <= accuracy * terms
        is_at_bound = w == np.where(reduced > 0, lower, upper)
        if not np.all(is_zero | is_at_bound):
            return False
        if not self.satisfies_rows(w, y, accuracy):
            return False
        return bool(np.all((lower <= w) & (w <= upper)))

    def satisfies_rows(self, w: Vector, y: Vector | float, accuracy: float) -> bool:
        """Whether every row holds, and each with y_i != 0 is at b_i, to a few times `accuracy` of its terms."""
        problem = self.problem
        values = self._A @ w
        terms = self._abs_A @ np.abs(w)
        margin = _ROW_ACCURACY_FACTOR * accuracy * terms + _SATISFIED_ROW_NOISE
        least = np.where(y < 0, problem.row_upper, problem.row_lower)
        greatest = np.where(y > 0, problem.row_lower, problem.row_upper)
        return bool(np.all((least - margin <= values) & (values <= greatest + margin)))

    # Infeasibility and unboundedness

    def is_farkas_ray(self, y: Vector, lower: Vector, upper: Vector) -> bool:
        """Whether y is a Farkas ray, which proves that no point is feasible.

        With p = A'y, (1) says that p'v >= y'b at every feasible v. Within the bounds p'v is greatest at the corner u
        with u_j = upper_j if p_j > 0, else lower_j. So there is no feasible v if

            y'b - p'u > 0.

        That must hold by more than the rounding of its terms and the noise in b. A p_j within its own rounding counts
        as zero. If the given bounds do not suffice, they are tightened to those that the rows imply.
        """
        y = self._with_valid_signs(y)
        b = self._selected_limits(y)
        combined_row = self._AT @ y
        combined_terms = self._abs_AT @ np.abs(y)
        nonzero = (np.abs(combined_row) > ROUNDING * combined_terms).nonzero()[0]
        p = combined_row[nonzero]
        p_terms = combined_terms[nonzero]
        noise = _REFUTED_ROW_NOISE * np.abs(y).max(initial=0)

        def is_infeasible_within(low: Vector, high: Vector) -> bool:
            u = np.where(p > 0, high[nonzero], low[nonzero])
            rounding = ROUNDING * (np.abs(y) @ np.abs(b) + p_terms @ np.abs(u))
            return bool(y @ b - p @ u > rounding + noise)

        if is_infeasible_within(lower, upper):
            return True
        implied_lower, implied_upper = self._implied_bounds
        return is_infeasible_within(np.maximum(lower, implied_lower), np.minimum(upper, implied_upper))

    def is_ray(self, d: Vector, lower: Vector, upper: Vector) -> bool:
        """Whether the objective falls without limit along d from any feasible point v.

        v + t d is feasible for all t >= 0 if neither d nor Ad moves towards a finite limit. If also Hd = 0, then
        q(v + t d) = q(v) + t c'd, which falls if c'd < 0. Entries of Ad and Hd, and c'd, count as zero within their
        rounding.
        """
        problem = self.problem
        abs_d = np.abs(d)
        if _meets_a_limit(d, 0.0, lower, upper):
            return False
        if _meets_a_limit(self._A @ d, ROUNDING * (self._abs_A @ abs_d), problem.row_lower, problem.row_upper):
            return False
        hessian = problem.hessian
        if hessian is not None and np.any(np.abs(hessian @ d) > ROUNDING * (abs(hessian) @ abs_d)):
            return False
        slope_terms = problem.gradient_terms(0 * d) @ abs_d
        return bool(problem.cost @ d < -ROUNDING * slope_terms)


def _rounding_charge(
    w: Vector,
    reduced: Vector,
    nonzero: Indices,
    cost_terms: Vector,
    multiplier_terms: Vector,
    lower: Vector,
    upper: Vector,
    scale: float,
) -> float:
    """A margin for the reduced costs that were taken for zero: huge multipliers that cancel can hide a real one.

    Such an r_j may truly be |r_j| + EPSILON (|A|'|y|)_j, of which the rounding of the cost itself is excused. The rest
    is charged for a move of max(|w_j|, 1), or the width of the bounds if that is less. This is an estimate and not a
    bound, since the variable may move further.
    """
    allowance = _FREE_MULTIPLIER_ROUNDING * scale
    sizes = np.maximum(np.abs(w), 1)
    # No hidden cost exceeds (ROUNDING + EPSILON) times its multiplier terms, so this quick test usually settles it.
    if not 2 * ROUNDING * (multiplier_terms @ sizes) > allowance:
        return 0.0
    hidden_costs = np.maximum(np.abs(reduced) + EPSILON * multiplier_terms - ROUNDING * cost_terms, 0)
    hidden_costs[nonzero] = 0
    moves = np.minimum(sizes, upper - lower)
    return max(float(hidden_costs @ moves) - allowance, 0)


def _meets_a_limit(rates: Vector, margin: Vector | float, lower: Vector, upper: Vector) -> bool:
    """Whether any of the quantities that change at these rates moves towards a finite limit."""
    meets_lower = (rates < -margin) & np.isfinite(lower)
    meets_upper = (rates > margin) & np.isfinite(upper)
    return bool(np.any(meets_lower | meets_upper))
