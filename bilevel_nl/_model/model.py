"""The path from a file's problem to the `Bilevel` that the solvers see, and the way back to the file's terms."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._io.problem import ROW, VAR, Problem, without_fixed_integers, without_huge_bounds
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector, indices
from bilevel_nl._model.conditioning.steps import condition
from bilevel_nl._model.conditioning.tidy import tidy
from bilevel_nl._model.scaling.scaled import Scaling
from bilevel_nl._model.structure.problem import Structure

from .assembly import build_bilevel
from .bilevel import Multipliers
from .evaluators import Evaluators
from .ownership import settle_ownership
from .partition import listing, partition
from .price_tags import read_prices


class Model:
    """Every point z is scaled: the file's variables are `origin` + `units` * z.

    `written` is the file's problem, and `problem` is that after conditioning, with the same variables and rows.
    `functions` has the latter's m rows and then its objectives, as `Evaluators` orders them. They take the scaled z,
    but their values are not scaled. `bilevel` has fewer rows, and its values are scaled too.
    """

    def __init__(self, problem: Problem, objno: int = 1) -> None:
        self.written = without_fixed_integers(without_huge_bounds(problem))
        self.objno = objno
        self.n = len(self.written.lower)
        self.m = len(self.written.rows)
        self.partition = partition(self.written, objno)
        self.price_tags = read_prices(self.written, self.partition)
        self.warnings = [*self.written.warnings, *self.partition.warnings]

        evaluators, self.origin = condition(Evaluators(self.written, self.partition))
        self.problem = evaluators.problem
        self.expansions = evaluators.expansions
        self.constant_sizes = evaluators.constant_sizes
        self.imposed = self.partition.imposed_rows(self.problem)
        self.warnings += settle_ownership(evaluators)
        self.tidied = tidy(evaluators, priced_rows={tag.row for tag in self.price_tags})

        scaling = Scaling(evaluators, self.tidied)
        self.units = scaling.units
        self.log_sizes = scaling.log_sizes
        self.functions = scaling.functions
        self.start = scaling.start
        self.norms = scaling.norms
        self.row_scale = scaling.row_scale

        self.bilevel = build_bilevel(evaluators, self.tidied, scaling, self.price_tags)
        self.scale = self.bilevel.scale
        self.structure = Structure(self.bilevel)

    # The file's rows

    @cached_property
    def is_row_of_integers(self) -> Mask:
        """Which of the file's rows have an integer, and no continuous variable that can move."""
        pattern = self.functions.pattern
        is_integer = np.isin(np.arange(self.n), self.bilevel.integers)
        is_movable_continuous = ~is_integer & (np.array(self.problem.lower) < np.array(self.problem.upper))
        mask = np.zeros(len(self.functions), dtype=bool)
        mask[pattern.row[is_integer[pattern.column]]] = True
        mask[pattern.row[is_movable_continuous[pattern.column]]] = False
        return mask[: self.m]

    def coupling_rows(self) -> list[int]:
        """The file's rows of the leader that involve y, as they were before parallel ones were merged."""
        follower_rows = {row for share in self.partition.followers for row in (*share.rows, *share.mapping)}
        functions_of_y = np.unique(self.functions.pattern.take_columns(self.bilevel.y).row).tolist()
        return [row for row in functions_of_y if row < self.m and row not in follower_rows]

    # To and from the model as it was written. These change nothing here; see `Presolved`.

    @property
    def original(self) -> Model:
        return self

    @cached_property
    def added(self) -> Indices:
        """The variables that stand for terms of the original."""
        return indices([])

    def restore(self, z: Vector) -> Vector:
        """The original's point."""
        return z[: self.n]

    def reduce(self, z: Vector) -> Vector:
        """The point for one of the original's."""
        return z

    def original_duals(self, z: Vector, multipliers: Multipliers) -> Vector:
        """As `duals`, for the original's variables and rows."""
        return self.duals(multipliers)

    def tightened(self, z: Vector) -> Vector:
        """With each added variable at the value of its term, which is never worse for its owner."""
        if not len(self.added):
            return z
        terms = self.reduce(self.restore(z))[self.added]
        z = z.copy()
        z[self.added] = np.where(np.isfinite(terms), terms, z[self.added])
        return z

    # The way back through scaling and tidying

    def in_file(self, z: Vector) -> Vector:
        return z[: self.n] * self.units + self.origin

    def from_file(self, values: Vector) -> Vector:
        return (values[: self.n] - self.origin) / self.units

    def objectives(self, z: Vector) -> tuple[float | None, list[float | None]]:
        """F and each follower's f, in the file's sense and scale. None stands for one that does not exist."""
        values = self.functions(z)[self.m :] + 0.0  # adding zero turns -0.0 into 0.0
        objective = self.partition.objective
        leader = None if objective is None else float(values[objective])
        followers = [
            float(values[share.objectives[0]]) if share.objectives else None for share in self.partition.followers
        ]
        return leader, followers

    def duals(self, multipliers: Multipliers) -> Vector:
        """For each variable and then each row, the rate of change of its owner's objective with its bound.

        A scaled bound is the file's over its unit, a scaled limit the file's times its row's scale, and a scaled
        objective the file's times its owner's scale. The chain rule undoes all three.
        """
        unscaled = Multipliers(multipliers.rows * self.row_scale, multipliers.bounds / self.units)
        return self.tidied.file_multipliers(unscaled) / self._owner_scales

    def untidied(self, duals: Vector) -> Vector:
        """Such duals, from those that were given only to the variables and to the rows that tidying kept."""
        signs = np.sign(self._owner_scales)
        minimising = signs * duals
        by_limit = Multipliers(minimising[self.n + self.tidied.kept], minimising[: self.n])
        return signs * self.tidied.file_multipliers(by_limit)

    @cached_property
    def _owner_scales(self) -> Vector:
        """For each variable and then each row, the factor of its owner's objective."""
        scales = np.full(self.n + self.m, self.scale)
        for share, member in zip(self.partition.followers, self.bilevel.members):
            scales[share.variables] = member.scale
            scales[self.n + indices(share.rows)] = member.scale
        return scales

    def file_row(self, row: int) -> int:
        """The file's index of a row of the `Bilevel`."""
        return int(self.tidied.kept[row])

    def row_name(self, row: int) -> str:
        """The name of a row of the `Bilevel`."""
        return self.problem.name(ROW, self.file_row(row))

    def side_name(self, row: int, upper: bool) -> str:
        """The name of the file's row that sets this limit, which may be another that is parallel to it."""
        source = self.tidied.source[int(upper), self.n + self.file_row(row)]
        return self.problem.name(ROW, int(source))

    def variable_names(self, columns: Indices) -> str:
        return listing(self.problem, VAR, columns.tolist())
