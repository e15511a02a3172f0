"""The path from a file's problem to the `Bilevel` that the solvers see, and the way back to the file's terms."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._io.problem import ROW, VAR, Problem, without_huge_bounds
from bilevel_nl._model.algebra.sparse import Indices, Mask, Vector, indices
from bilevel_nl._model.presolve.steps import presolve
from bilevel_nl._model.presolve.tidy import tidy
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

    `written` is the file's problem, and `problem` is that after presolve, with the same variables and rows.
    `functions` has the latter's m rows and then its objectives, as `Evaluators` orders them. They take the scaled z,
    but their values are not scaled. `bilevel` has fewer rows, and its values are scaled too.
    """

    def __init__(self, problem: Problem, objno: int = 1) -> None:
        self.written = without_huge_bounds(problem)
        self.n = len(self.written.lower)
        self.m = len(self.written.rows)
        self.partition = partition(self.written, objno)
        price_tags = read_prices(self.written, self.partition)
        self.warnings = [*self.written.warnings, *self.partition.warnings]

        evaluators, self.origin = presolve(Evaluators(self.written, self.partition))
        self.problem = evaluators.problem
        self.constant_sizes = evaluators.constant_sizes
        self.imposed = self.partition.imposed_rows(self.problem)
        self.warnings += settle_ownership(evaluators)
        self._tidied = tidy(evaluators, priced_rows={tag.row for tag in price_tags})

        scaling = Scaling(evaluators, self._tidied)
        self.units = scaling.units
        self.functions = scaling.functions
        self.start = scaling.start
        self.norms = scaling.norms
        self.row_scale = scaling.row_scale

        self.bilevel = build_bilevel(evaluators, self._tidied, scaling, price_tags)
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

    # The way back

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
        owner_scale = np.full(self.n + self.m, self.scale)
        for share, player in zip(self.partition.followers, self.bilevel.players):
            owner_scale[share.variables] = player.scale
            owner_scale[self.n + indices(share.rows)] = player.scale
        unscaled = Multipliers(multipliers.rows * self.row_scale, multipliers.bounds / self.units)
        return self._tidied.file_multipliers(unscaled) / owner_scale

    def file_row(self, row: int) -> int:
        """The file's index of a row of the `Bilevel`."""
        return int(self._tidied.kept[row])

    def row_name(self, row: int) -> str:
        """The name of a row of the `Bilevel`."""
        return self.problem.name(ROW, self.file_row(row))

    def side_name(self, row: int, upper: bool) -> str:
        """The name of the file's row that sets this limit, which may be another that is parallel to it."""
        source = self._tidied.source[int(upper), self.n + self.file_row(row)]
        return self.problem.name(ROW, int(source))

    def variable_names(self, columns: Indices) -> str:
        return listing(self.problem, VAR, columns.tolist())
