"""The relaxation at a node of the complementarity branch-and-bound: the program without its pairs."""

from dataclasses import replace

import numpy as np

from .._clock import Clock
from .._model.mpec import Lpec
from .._model.sparse import Mask, Sparse, Vector, largest
from .convex import convex_program, solve_convex
from .outcome import Status


class Relaxation:
    """On some of the columns and rows. Points and bounds are given and returned at full length."""

    def __init__(self, problem: Lpec, clock: Clock, columns: Mask, kept_rows: Mask, work: float) -> None:
        matrix = problem.matrix.canonical()
        self.columns = kept = np.flatnonzero(columns)
        rows = np.flatnonzero(kept_rows)
        hessian = None if problem.hessian is None else problem.hessian.take_rows(kept).take_columns(kept)
        self._size = len(columns)
        self.program = convex_program(
            Lpec(
                problem.cost[kept],
                matrix.take_rows(rows).take_columns(kept),
                problem.row_lower[rows],
                problem.row_upper[rows],
                problem.lower[kept],
                problem.upper[kept],
                hessian=hessian if hessian is not None and len(hessian.value) else None,
                offset=problem.offset,
            ),
            clock,
            work,
        )

    def solve(self, lower: Vector, upper: Vector) -> tuple[Status, Vector, float]:
        program, point = self.program, np.zeros(self._size)
        lower, upper = lower[self.columns], upper[self.columns]
        if (lower > upper).any():
            return Status.INFEASIBLE, point, np.inf
        program.set_bounds(lower, upper)
        status, point[self.columns], value = program.run()
        return status, point, value

    def half_line(self) -> tuple[Vector, Vector] | None:
        """A feasible point, and a direction in which the objective falls for ever, within the last bounds."""
        program, problem = self.program, self.program.problem
        problem = replace(problem, lower=program.lower, upper=program.upper)
        curvature = problem.hessian or Sparse.of((0, len(problem.cost)))
        flat = np.zeros(curvature.shape[0])
        cone = Lpec(
            problem.cost,
            Sparse.stack([problem.matrix, curvature]),
            np.r_[np.where(np.isfinite(problem.row_lower), 0, -np.inf), flat],
            np.r_[np.where(np.isfinite(problem.row_upper), 0, np.inf), flat],
            np.where(np.isfinite(problem.lower), 0.0, -1.0),
            np.where(np.isfinite(problem.upper), 0.0, 1.0),
        )
        ray = solve_convex(cone, program.clock)
        base = solve_convex(replace(problem, cost=0 * problem.cost, hessian=None), program.clock)
        if not (ray.solved and base.solved and ray.value < -1e-11 * largest(problem.cost)):
            return None
        point, direction = np.zeros((2, self._size))
        point[self.columns], direction[self.columns] = base.point, ray.point
        return point, direction
