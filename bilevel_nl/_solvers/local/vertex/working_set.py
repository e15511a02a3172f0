"""A set of independent rows with an updated QR factorisation.

SciPy has these updates, but importing it takes longer than most walks from vertex to vertex.
"""

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector, largest

# A row depends on J if no entry of its projection onto S(J) is larger. That is well above the rounding that the updates
# gather on rows of unit length, and it keeps the diagonal of R away from zero.
DEPENDENT_PROJECTION = 1e-9


class WorkingSet:
    """Rows J of C, with C[J]' = Q R.

    `_basis` is Q', so that the updates work on whole rows of it. Its first |J| rows span C[J], and the others S(J).
    """

    def __init__(self, C: Vector) -> None:
        n = C.shape[1]
        self.J: list[int] = []
        self._C = C
        self._basis = np.eye(n)
        self._R = np.zeros((n, n))

    def project(self, vector: Vector) -> Vector:
        """Onto S(J), the null space of the rows."""
        null_basis = self._basis[len(self.J) :]
        return (null_basis @ vector) @ null_basis

    def add(self, j: int) -> None:
        """A row that depends on the others is left out.

        One Householder reflection turns the null space's basis so that only its first vector has a part in the row.
        """
        row = self._C[j]
        if largest(self.project(row)) <= DEPENDENT_PROJECTION:
            return
        k = len(self.J)
        null_basis = self._basis[k:]  # a view, which is reflected in place
        v = null_basis @ row
        v[0] += np.copysign(np.linalg.norm(v), v[0])
        null_basis -= np.outer(2 * v / (v @ v), v @ null_basis)
        self._R[:, k] = 0
        self._R[: k + 1, k] = self._basis[: k + 1] @ row
        self.J.append(j)

    def drop(self, j: int) -> None:
        """Givens rotations clear the subdiagonal that the missing column of R leaves."""
        R = self._R
        position = self.J.index(j)
        self.J.remove(j)
        k = len(self.J)
        R[:, position:k] = R[:, position + 1 : k + 1]
        for i in range(position, k):
            diagonal, subdiagonal = R[i : i + 2, i]
            rotation = np.array([[diagonal, subdiagonal], [-subdiagonal, diagonal]]) / np.hypot(diagonal, subdiagonal)
            R[i : i + 2, i:k] = rotation @ R[i : i + 2, i:k]
            self._basis[i : i + 2] = rotation @ self._basis[i : i + 2]

    def combination(self, vector: Vector) -> Vector:
        """The weights w with w C[J] = vector, by back substitution in R w = Q' vector."""
        k = len(self.J)
        w = self._basis[:k] @ vector
        for i in reversed(range(k)):
            w[i] = (w[i] - self._R[i, i + 1 : k] @ w[i + 1 :]) / self._R[i, i]
        return w
