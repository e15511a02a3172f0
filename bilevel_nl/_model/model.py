"""A file's problem with its evaluators, the `Bilevel` made from it, and the way back to the file's terms."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._io.expansion import Expansion, expand
from bilevel_nl._io.operators import VARIABLE
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Problem, without_huge_bounds
from bilevel_nl._model.algebra.convexity import Convexity
from bilevel_nl._model.algebra.functions import Functions
from bilevel_nl._model.algebra.lowering import build_functions, lower_nodes
from bilevel_nl._model.algebra.sparse import Indices, Mask, Sparse, Vector, indices
from bilevel_nl._model.presolve.big_m import with_least_big_m
from bilevel_nl._model.presolve.origin import far_origin
from bilevel_nl._model.presolve.shift import shifted
from bilevel_nl._model.presolve.tidy import tidy
from bilevel_nl._model.scaling.factors import (
    FOLLOWER_NORMS,
    LEADER_NORMS,
    ROW_NORMS,
    beside_extreme_limits,
    penalty_units,
    polynomial_norms,
    power_of_two,
    variation,
)
from bilevel_nl._model.scaling.units import natural_units

from .bilevel import Bilevel, Multipliers, Player, Prices
from .partition import Share, listing, partition
from .price_tags import read_prices
from .structure.problem import Structure


class Model:
    """`functions` holds the rows, the objectives, and each follower's objective without its terms in x alone.

    Their values are the file's. Every point z is scaled: the file's variables are `origin` plus `units` times z.
    `problem` is the file's, measured from that origin, and with each big-M cut down.
    """

    def __init__(self, problem: Problem, objno: int = 1) -> None:
        self.written = problem = without_huge_bounds(problem)
        self.partition = partition(problem, objno)
        self._prices = read_prices(problem, self.partition)
        self.warnings = [*problem.warnings, *self.partition.warnings]
        self.n, self.m = len(problem.lower), len(problem.rows)
        self._build_functions(problem)
        if (cut := with_least_big_m(problem, self.partition, self.functions, self._expansions)) is not problem:
            self._build_functions(problem := cut)
        self.origin = far_origin(problem, self.functions, self._expansions)
        if self.origin.any():
            self._build_functions(problem := shifted(problem, self.origin))
        coefficients = self._coefficient_matrix()
        self.norms = coefficients.row_norms()
        self.imposed = np.ones(self.m, dtype=bool)
        for share in self.partition.followers:
            self.imposed[share.mapping] = False
        owner, m = self._owners(), self.m
        self.constant_sizes = sizes = np.array([expansion.constant_size for expansion in self._expansions[:m]])
        rows = coefficients.take_rows(np.arange(m))
        self._tidy = tidy(
            problem, rows, self.functions.constant, sizes, owner, self.imposed, {i for _, i in self._prices}
        )
        self._rescale_variables(owner)
        limits = (np.where(self.imposed, limit, 0) for limit in (problem.row_lower, problem.row_upper))
        self.norms[:m] = beside_extreme_limits(self.norms[:m], self.functions, *limits)
        self.bilevel = self._build(owner)
        self.structure = Structure(self.bilevel)

    def _build_functions(self, problem: Problem) -> None:
        self.problem = problem
        bodies = [*problem.rows, *problem.objectives]
        self._expansions = [expand(problem.graph, body.node) for body in bodies]
        self._own_part: dict[int, int] = {}
        for share in self.partition.followers:
            for objective in share.objectives:
                self._own_part[objective] = len(bodies)
                bodies.append(self._keep_own_terms(self.m + objective, bodies[self.m + objective], share))
        self.functions = build_functions(problem.graph, bodies, self._expansions, self.n)
        if len(
            broken := np.flatnonzero(~np.isfinite(self._coefficient_matrix().row_norms() + self.functions.constant))
        ):
            kind, item = (ROW, broken[0]) if broken[0] < self.m else (OBJECTIVE, broken[0] - self.m)
            raise Halt(Code.BAD_MODEL, f"{problem.name(kind, item)} has an infinite coefficient; check its data")

    def _keep_own_terms(self, index: int, body: Body, share: Share) -> Body:
        graph, whole, own = self.problem.graph, self._expansions[index], set(share.variables)
        moving: set[int] = set()
        for position in graph.below(node for node, _ in whole.terms):
            node = graph.nodes[position]
            if (node[0] == VARIABLE and node[1] in own) or (node[0] >= 0 and not moving.isdisjoint(node[1:])):
                moving.add(position)
        linear = {j: c for j, c in whole.linear.items() if j in own}
        products = [product for product in whole.products if product[0] in own or product[1] in own]
        self._expansions.append(Expansion(0.0, linear, products, [term for term in whole.terms if term[0] in moving]))
        terms = [(j, c) for j, c in zip(body.columns, body.coefficients) if j in own]
        return Body(body.node, [j for j, _ in terms], [c for _, c in terms])

    def _coefficient_matrix(self) -> Sparse:
        """A column for each variable, each product of two, and each node of the graph."""
        linear, quadratic = self.functions.linear, self.functions.quadratic
        terms = [(k, node, weight) for k, expansion in enumerate(self._expansions) for node, weight in expansion.terms]
        rest = Sparse.of((linear.shape[0], len(self.problem.graph.nodes)), *np.array(terms).reshape(-1, 3).T)
        return Sparse.stack([linear.T, quadratic.T, rest.T]).T

    def _objectives(self) -> list[tuple[int, int, float]]:
        """The owner, the place in `functions` and the sign of each objective that is in use."""
        used = [(k, s.objectives[0]) for k, s in enumerate(self.partition.followers, 1) if s.objectives]
        used += [] if self.partition.objective is None else [(0, self.partition.objective)]
        return [
            (owner, self._own_part[k] if owner else self.m + k, -1.0 if self.problem.maximise[k] else 1.0)
            for owner, k in used
        ]

    def _rescale_variables(self, owner: Indices) -> None:
        n, kept, written = self.n, self._tidy, self.functions
        integers, objectives = indices(self.problem.integers), self._objectives()
        rows = np.r_[kept.kept, np.flatnonzero(~self.imposed)]
        limits, used = (kept.lower, kept.upper), indices([index for _, index, _ in objectives])
        units = natural_units(self.problem.graph, written, self._expansions, limits, rows, used, integers)
        continuous = ~np.isin(np.arange(n), integers)
        for number, index, sign in objectives:
            objective = written.take(indices([index])).in_units(units).scaled(sign)
            own = continuous & ((owner[:n] == number) | (number == 0))
            units = units * penalty_units(objective, own, kept.lower[:n] / units, kept.upper[:n] / units)

        self.units, self.functions = units, written.in_units(units)
        self._lower, self._upper = kept.lower[:n] / units, kept.upper[:n] / units
        self.start = np.zeros(n)
        self.start[list(self.problem.start)] = list(self.problem.start.values())
        self.start = np.clip(self.start / units, self._lower, self._upper)
        self._rescaled = np.zeros(len(written), dtype=bool)
        if np.any(units != 1):
            self._rescaled[written.pattern.take_columns(np.flatnonzero(units != 1)).row] = True
            norms = np.maximum(polynomial_norms(self.functions), variation(self.functions, self._lower, self._upper))
            self.norms = np.where(self._rescaled & np.isfinite(norms), norms, self.norms)

    def _build(self, owner: Indices) -> Bilevel:
        problem, n, m, kept = self.problem, self.n, self.m, self._tidy
        self.row_scale = scale = power_of_two(self.norms[kept.kept], *ROW_NORMS)
        rows = self.functions.take(kept.kept).scaled(scale)
        players = [
            self._player(share, rows, np.flatnonzero(owner[n + kept.kept] == number))
            for number, share in enumerate(self.partition.followers, 1)
        ]
        self.scale, objective = 1.0, Functions.affine(rows.z, Sparse.of((1, n)))
        if (own := self.partition.objective) is not None:
            self.scale = self._objective_scale(m + own, np.arange(n), LEADER_NORMS, problem.maximise[own])
            objective = self.functions.take(indices([m + own])).scaled(self.scale)
        complements = [(int(np.searchsorted(kept.kept, row)), *pair) for row, pair in problem.complements.items()]
        return Bilevel(
            objective=objective,
            lower=self._lower,
            upper=self._upper,
            start=self.start,
            integers=indices(problem.integers),
            rows=rows,
            row_lower=kept.lower[n + kept.kept] * scale,
            row_upper=kept.upper[n + kept.kept] * scale,
            complements=indices(complements).reshape(-1, 3),
            players=players,
            units=self.units,
            scale=self.scale,
            prices=self._scaled_prices(owner, players),
        )

    def _scaled_prices(self, owner: Indices, players: list[Player]) -> Prices:
        columns, rows = indices(self._prices).reshape(-1, 2).T
        for column, row in self._prices:
            if not owner[self.n + row]:
                name, row_name = self.problem.name(VAR, column), self.problem.name(ROW, row)
                reason = f"variable {name} is the dual of {row_name}, which has no variable of its follower"
                raise Halt(Code.BAD_MODEL, f"{reason}; give the row's variables level 2, or move the tag")
        places = np.searchsorted(self._tidy.kept, rows)
        scales = np.array([players[number - 1].scale for number in owner[self.n + rows]])
        return Prices(columns, places, self.row_scale[places] / (scales * self.units[columns]))

    def _owners(self) -> Indices:
        """0 for the leader and 1, 2, ... for the followers, for each variable and then each row."""
        owner = np.zeros(self.n + self.m, dtype=np.intp)
        for number, share in enumerate(self.partition.followers, 1):
            reached = set(self.functions.pattern.take_columns(indices(share.variables)).row.tolist())
            if stray := [row for row in share.rows if row not in reached]:
                self.warnings.append(
                    f"row {listing(self.problem, ROW, stray)} has level 2 but no variable of {share.label}, so it "
                    "binds the leader; give the row level 1, or its variables level 2"
                )
                share.rows = [row for row in share.rows if row in reached]
            if share.objectives and self.m + share.objectives[0] not in reached:
                self.warnings.append(
                    f"objective {listing(self.problem, OBJECTIVE, share.objectives)} has no variable of {share.label}, "
                    "so every feasible reply is optimal; check which variables have level 2"
                )
            owner[share.variables] = owner[self.n + indices(share.rows)] = number
        self._warn_of_unmarked_rows(owner)
        return owner

    def _warn_of_unmarked_rows(self, owner: Indices) -> None:
        if not self.partition.followers or any(share.rows for share in self.partition.followers):
            return
        on_y = np.unique(self.functions.pattern.take_columns(np.flatnonzero(owner[: self.n])).row).tolist()
        marked = self.problem.suffix(ROW, "level")
        if unmarked := [
            row for row in on_y if row < self.m and row not in marked and row not in self.problem.complements
        ]:
            self.warnings.append(
                f"no row has level 2, so the follower ignores {listing(self.problem, ROW, unmarked)}; "
                "give level 2 to the rows that bind it, and level 1 to the leader's"
            )

    def _objective_scale(self, index: int, moved: Indices, norms: tuple[float, float], maximise: bool) -> float:
        norm = self.norms[index]
        if self._rescaled[index] and self._expansions[index].terms:
            function = self.functions.take(indices([index]))
            sizes = np.r_[polynomial_norms(function), variation(function, self._lower, self._upper, moved)]
            norm = sizes.max() if np.isfinite(sizes).all() else norm
        elif self._expansions[index].terms:  # a small factor may hide inside a term, so see how the value varies
            changes = []
            for base, step in np.random.default_rng(0).uniform(-1, 1, (3, 2, self.n)):
                z = np.clip(self.start + base, self._lower, self._upper)
                before = self.functions(z)[index]
                z[moved] += step[moved]
                changes.append(abs(self.functions(z)[index] - before))
            if np.isfinite(changes).all() and max(changes) > 0:
                norm = min(norm, max(10 * max(changes), 1e-8 * norm))
        return float(power_of_two(np.array(norm), *norms)) * (-1 if maximise else 1)

    def _player(self, share: Share, rows: Functions, row_indices: Indices) -> Player:
        problem, y = self.problem, indices(share.variables)
        required = [
            (row, sign)
            for row in share.rows
            for sign, limit in ((1.0, problem.row_upper[row]), (-1.0, problem.row_lower[row]))
            if self.functions.curved[row] and np.isfinite(limit)
        ]
        objective = mapping = terms = None
        if share.objectives:
            index = self._own_part[share.objectives[0]]
            scale = self._objective_scale(index, y, FOLLOWER_NORMS, problem.maximise[share.objectives[0]])
            objective = self.functions.take(indices([index])).scaled(scale)
            required.append((index, float(np.sign(scale))))
            terms = None if objective.smooth else self._variables_of_terms(index)
        else:
            tagged = indices(share.mapping)
            low, high = np.array(problem.row_lower)[tagged], np.array(problem.row_upper)[tagged]
            scale = float(power_of_two(np.array(max(self.norms[tagged] * self.units[y])), *FOLLOWER_NORMS))
            signs = np.where(np.isfinite(low), scale, -scale) * self.units[y]  # it changes units as a gradient does
            mapping = self.functions.take(tagged).scaled(signs, np.where(np.isfinite(low), low, high))
        convexity = Convexity(problem.graph, self.functions, self._expansions, required, y, self.units)
        own, integers = rows.take(row_indices), np.intersect1d(y, indices(problem.integers))
        return Player(share.label, y, row_indices, own, objective, mapping, scale, convexity, integers, terms)

    def _variables_of_terms(self, index: int) -> Sparse:
        roots = [node for node, _ in self._expansions[index].terms]
        return Functions.general(self.functions.z, lower_nodes(self.problem.graph, roots, self.functions.z)).pattern

    @cached_property
    def is_row_of_integers(self) -> Mask:
        """Which of the file's rows have an integer, and no continuous variable that can move."""
        pattern, whole = self.functions.pattern, np.isin(np.arange(self.n), self.bilevel.integers)
        movable = ~whole & (np.array(self.problem.lower) < np.array(self.problem.upper))
        mask = np.zeros(len(self.functions), dtype=bool)
        mask[pattern.row[whole[pattern.column]]] = True
        mask[pattern.row[movable[pattern.column]]] = False
        return mask[: self.m]

    # The way back

    def in_file(self, z: Vector) -> Vector:
        return z[: self.n] * self.units + self.origin

    def from_file(self, values: Vector) -> Vector:
        return (values[: self.n] - self.origin) / self.units

    def objectives(self, z: Vector) -> tuple[float | None, list[float | None]]:
        """F and each follower's f, in the file's sense and scale."""
        values, own = self.functions(z)[self.m :] + 0.0, self.partition.objective
        followers = [float(values[s.objectives[0]]) if s.objectives else None for s in self.partition.followers]
        return (None if own is None else float(values[own])), followers

    def duals(self, multipliers: Multipliers) -> Vector:
        """For each variable and then each row, the rate of change of its owner's objective with its bound."""
        scale = np.full(self.n + self.m, self.scale)
        for share, player in zip(self.partition.followers, self.bilevel.players):
            scale[share.variables] = scale[self.n + indices(share.rows)] = player.scale
        unscaled = Multipliers(multipliers.rows * self.row_scale, multipliers.bounds / self.units)
        return self._tidy.file_multipliers(unscaled) / scale

    def file_row(self, row: int) -> int:
        """Of a row of the `Bilevel`."""
        return int(self._tidy.kept[row])

    def row_name(self, row: int) -> str:
        return self.problem.name(ROW, self.file_row(row))

    def side_name(self, row: int, upper: bool) -> str:
        """The file's row that sets this limit, which may be another that is parallel to it."""
        return self.problem.name(ROW, int(self._tidy.source[int(upper), self.n + self.file_row(row)]))

    def coupling_rows(self) -> list[int]:
        """The file's rows of the leader that involve y, as they were before parallel ones were merged."""
        followers = {row for share in self.partition.followers for row in (*share.rows, *share.mapping)}
        on_y = np.unique(self.functions.pattern.take_columns(self.bilevel.y).row).tolist()
        return [row for row in on_y if row < self.m and row not in followers]

    def variable_names(self, columns: Indices) -> str:
        return listing(self.problem, VAR, columns.tolist())
