"""Bounds that a convex quadratic row, such as a ball, implies for its variables."""

import numpy as np

from .functions import Functions
from .implied import Box
from .sparse import Sparse

_MOST_ELLIPSOID_AXES = 300  # its Hessian is inverted as a dense matrix
_WORST_ELLIPSOID_CONDITION = 1e6  # with a unit diagonal; the inverse then keeps about ten digits
_ELLIPSOID_MARGIN = 1e-8  # relative to the terms of the radius, which covers the digits lost


def ellipsoid_bounds(function: Functions, box: Box) -> Box:
    """Bounds that hold wherever function(v) <= 0 within the box. They are the box unless it is an ellipsoid.

    Let the function be k + g'u + u'H u / 2 + a'w, with H positive definite. Its centre is c = -inv(H) g, and so

        (u - c)'H (u - c) <= r = -g'c - 2 (k + the least of a'w).

    By the inequality of Cauchy and Schwarz, |u_j - c_j| <= sqrt(r inv(H)_jj).
    """
    if function.degree_in(np.arange(function.n)) != 2:
        return box
    origin = np.zeros(function.n)
    hessian = function.hessian(origin).canonical()
    u = np.unique(hessian.row)
    if not 0 < len(u) <= _MOST_ELLIPSOID_AXES:
        return box
    H = hessian.take_rows(u).take_columns(u).dense()
    if not (np.isfinite(H).all() and np.all(H.diagonal() > 0)):
        return box
    roots = np.sqrt(np.outer(H.diagonal(), H.diagonal()))
    eigenvalues = np.linalg.eigvalsh(H / roots)
    if not eigenvalues[0] * _WORST_ELLIPSOID_CONDITION > eigenvalues[-1]:
        return box
    inverse = np.linalg.inv(H / roots) / roots

    gradient = function.gradient(origin)
    g = gradient[u]
    centre = -inverse @ g
    gradient[u] = 0
    least, _ = box.of_terms(Sparse.from_dense(gradient[None]))
    terms = np.r_[-g * centre, -2 * function.value(origin), -2 * least]
    r = terms.sum() + _ELLIPSOID_MARGIN * np.abs(terms).sum()
    if not 0 <= r < np.inf:
        return box

    reach = np.sqrt(r * inverse.diagonal())
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[u] = np.maximum(lower[u], centre - reach)
    upper[u] = np.minimum(upper[u], centre + reach)
    return Box(lower, upper)
