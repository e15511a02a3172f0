"""Bilevel optima in exact arithmetic: every active set of the follower's, each solved by Lemke's method."""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np


def whole(array):
    return np.array(array).astype(int).astype(object)


def lemke(M, q):
    """A solution of w = M v + q, w and v complementary, or None. Pivots keep the tableau in integers."""
    n = len(q)
    if min(q) >= 0:
        return [Fraction(0)] * n
    table = np.hstack([q[:, None], whole(np.eye(n)), -M, whole(-np.ones((n, 1)))])
    basis, entering, divisor = list(range(1, n + 1)), 2 * n + 1, 1
    row = min(range(n), key=lambda i: tuple(table[i, : n + 1]))
    while True:
        pivot, kept = table[row, entering], table[row].copy()
        table = (table * pivot - np.outer(table[:, entering], kept)) // divisor
        table[row], divisor = kept, pivot
        if divisor < 0:
            table, divisor = -table, -divisor
        basis[row], leaving = entering, basis[row]
        if leaving == 2 * n + 1:
            found = dict(zip(basis, table[:, 0]))
            return [Fraction(found.get(n + 1 + j, 0), divisor) for j in range(n)]
        entering = leaving + n if leaving <= n else leaving - n
        rows = [i for i in range(n) if table[i, entering] > 0]
        if not rows:
            return None
        for column in range(n + 1):  # the lexicographic rule
            ratios = {i: Fraction(table[i, column], table[i, entering]) for i in rows}
            least = min(ratios.values())
            if len(rows := [i for i in rows if ratios[i] == least]) == 1:
                break
        row = rows[0]


def least_value(cost, hessian, A, b):
    """Of cost'v + v'(hessian)v / 2 over A v <= b and v >= 0: inf if there is no point, -inf if no limit."""
    corner = whole(np.zeros((len(b), len(b))))
    if lemke(np.block([[0 * hessian, A.T], [-A, corner]]), np.r_[0 * cost, b]) is None:
        return math.inf
    if (v := lemke(np.block([[hessian, A.T], [-A, corner]]), np.r_[cost, b])) is None:
        return -math.inf
    v = np.array(v[: len(cost)])
    return cost @ v + v @ hessian @ v / 2


@dataclass
class Exact:
    """z = (x, y) >= 0. The leader minimises d'z + z'Rz / 2 over G z <= e; y minimises b'z + z'Qz / 2 over C z <= c.

    With `prices`, the follower's rows have no x, and the leader also earns z'Qz / 2, which is then x'Py.
    """

    nx: int
    d: np.ndarray
    R: np.ndarray
    G: np.ndarray
    e: np.ndarray
    b: np.ndarray
    Q: np.ndarray
    C: np.ndarray
    c: np.ndarray
    integer: bool = False
    prices: bool = False


def optimum(p):
    n, nx = len(p.d), p.nx
    C, c = np.vstack([p.C, -whole(np.eye(n))[nx:]]), np.r_[p.c, whole(np.zeros(n - nx))]
    best = math.inf
    for size in range(n - nx + 1):  # by Caratheodory's theorem, no more multipliers are needed
        for active in map(list, itertools.combinations(range(len(c)), size)):
            if size and np.linalg.matrix_rank(C[active, nx:].astype(float)) < size:
                continue
            stationarity = np.hstack([p.Q[nx:], C[active, nx:].T])
            alone = np.vstack([stationarity, -stationarity]), np.r_[-p.b[nx:], p.b[nx:]]
            if _least(0 * p.d, 0 * p.R, *alone) == math.inf:
                continue
            primal = np.vstack([p.C, p.G, -C[active]])
            A = np.vstack([np.hstack([primal, whole(np.zeros((len(primal), size)))]), alone[0]])
            best = min(best, _on_face(p, A, np.r_[p.c, p.e, -c[active], alone[1]], c[active]))
    return best


def _least(cost, hessian, A, b):
    """With zero costs for the columns beyond z."""
    padded = whole(np.zeros((A.shape[1], A.shape[1])))
    padded[: len(cost), : len(cost)] = hessian
    return least_value(np.r_[cost, whole(np.zeros(A.shape[1] - len(cost)))], padded, A, b)


def _on_face(p, A, b, limits):
    """At a KKT point the revenue x'Py is -b'y - limits'u, which is linear."""
    cost = np.r_[p.d + p.b, limits] if p.prices else np.r_[p.d, 0 * limits]
    hessian = whole(np.zeros((len(cost), len(cost))))
    hessian[: len(p.d), : len(p.d)] = p.R
    value = least_value(cost, hessian, A, b)
    if not p.integer or value == math.inf:
        return value
    fixing = whole(np.eye(p.nx, len(cost)))
    A = np.vstack([A, fixing, -fixing])
    return min(
        least_value(cost, hessian, A, np.r_[b, x, -x]) for x in map(whole, itertools.product(range(4), repeat=p.nx))
    )
