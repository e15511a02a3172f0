"""A set of independent rows with an updated QR factorisation.

SciPy has these updates, but importing it takes longer than most walks from vertex to vertex.
"""

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector, largest

_DEPENDENT = 1e-9


class WorkingSet:
    """Rows J of C, with C[J]' = Q R. `_basis` is Q', so that the updates work on whole rows of it."""

    def __init__(self, C: Vector) -> None:
        self._C, n = C, C.shape[1]
        self.J: list[int] = []
        self._basis, self._R = np.eye(n), np.zeros((n, n))

    def project(self, vector: Vector) -> Vector:
        """Onto S(J), the null space of the rows."""
        null = self._basis[len(self.J) :]
        return (null @ vector) @ null

    def add(self, j: int) -> None:
        """One reflection of the null space's basis. A row that depends on the others is left out."""
        if largest(self.project(self._C[j])) <= _DEPENDENT:
            return
        k = len(self.J)
        null = self._basis[k:]
        v = null @ self._C[j]
        v[0] += np.copysign(np.linalg.norm(v), v[0])
        null -= np.outer(2 * v / (v @ v), v @ null)
        self._R[:, k] = 0
        self._R[: k + 1, k] = self._basis[: k + 1] @ self._C[j]
        self.J.append(j)

    def drop(self, j: int) -> None:
        """Rotations clear the subdiagonal that the missing column leaves."""
        first, R = self.J.index(j), self._R
        self.J.remove(j)
        k = len(self.J)
        R[:, first:k] = R[:, first + 1 : k + 1]
        for i in range(first, k):
            a, b = R[i : i + 2, i]
            rotation = np.array([[a, b], [-b, a]]) / np.hypot(a, b)
            R[i : i + 2, i:k] = rotation @ R[i : i + 2, i:k]
            self._basis[i : i + 2] = rotation @ self._basis[i : i + 2]

    def combination(self, vector: Vector) -> Vector:
        """The weights u with u C[J] = vector."""
        k = len(self.J)
        u = self._basis[:k] @ vector
        for i in reversed(range(k)):
            u[i] = (u[i] - self._R[i, i + 1 : k] @ u[i + 1 :]) / self._R[i, i]
        return u
