"""The problem while presolve rewrites it. Nothing is renumbered until the end, and what is added comes last."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from bilevel_nl._io.operators import NUMBER, VARIABLE
from bilevel_nl._model.algebra import shapes
from bilevel_nl._model.algebra.shapes import Shape
from bilevel_nl._model.model import Model
from bilevel_nl._model.partition import LEADER

from .domains import restricting_nodes
from .items import Function, Role, Variable, functions_of, variables_of
from .term_sums import LostDigitsError, TermGraph, TermSum, trusted_sum
from .way_back import Removal, RowToLeader, Step


class Rules(NamedTuple):
    """What presolve must respect, beside the problem."""

    pessimistic: bool = False  # the leader's rows must hold at every best response
    keep_linking: bool = False  # no variable of the leader that a follower sees is removed
    keep_nominal: bool = False  # no bound on an objective is left to the final check
    meaning_only: bool = False  # nothing is rewritten but what settles a pessimistic model's meaning


class WorkingProblem:
    """It begins as a model's problem with its rows tidied, in the file's units. `steps` is the way back to that."""

    def __init__(self, model: Model, rules: Rules) -> None:
        self.rules = rules
        self.graph = TermGraph(model.problem.graph)
        self.variables = dict(enumerate(variables_of(model)))
        self.functions: dict[int, Function] = {}
        self.width = model.n  # of all the variables that there have been
        self.height = model.m + len(model.problem.objectives)  # and of the functions
        self.steps: list[Step] = []
        self.counts: Counter[str] = Counter()  # what was done, for the log
        self.refusals = 0
        self.epigraphs: dict[tuple[int, int], int] = {}  # by owner and node: the variable that stands for that node
        self.has_removed_linking = False
        # By variable, for an objective whose bounds are left to the final check: that on the leader's good side.
        self.nominal_bounds: dict[int, tuple[float, float]] = {}
        self.is_settling_meaning = False  # see following.py
        self.postponed: set[int] = set()  # variables that are not to be removed yet

        self.sense = dict.fromkeys(range(len(model.partition.followers) + 1), 1)  # by owner: -1 if it maximises
        self._owned = Counter(variable.owner for variable in self.variables.values())
        self._shapes: dict[tuple[int | None, int], Shape] = {}
        for function in functions_of(model, self.graph):
            self._enter(function)
            if function.role is Role.OBJECTIVE and model.problem.maximise[function.number - model.m]:
                self.sense[function.owner] = -1
        self.linking_as_written = set(filter(self.is_linking, self.variables)) if rules.pessimistic else set()

    # Questions

    def uses(self, column: int) -> list[Function]:
        return [self.functions[number] for number in sorted(self.variables[column].uses)]

    def owners_in(self, columns: Iterable[int]) -> set[int]:
        return {self.variables[column].owner for column in columns}

    def is_on_responses(self, columns: Iterable[int]) -> bool:
        return bool(self.owners_in(columns) - {LEADER})

    def is_linking(self, column: int) -> bool:
        """Whether it is the leader's, and in a follower's function."""
        if self.variables[column].owner != LEADER:
            return False
        return any(self.functions[number].owner != LEADER for number in self.variables[column].uses)

    def may_remove(self, column: int) -> bool:
        if self.variables[column].is_held or self.variables[column].stays or column in self.postponed:
            return False
        return not (self.rules.keep_linking and self.is_linking(column))

    def direction(self, function: Function) -> int:
        """1 if a smaller value of the function never harms its owner, -1 if a larger never does, and else 0."""
        if function.role is Role.OBJECTIVE:
            return self.sense[function.owner]
        if not function.is_constraint:
            return 0
        return int(math.isinf(function.lower)) - int(math.isinf(function.upper))

    def range_of(self, formula: TermSum) -> tuple[float, float]:
        """An interval for its values within the variables' own bounds. These hold for every owner."""
        low = high = formula.constant
        for column, weight in formula.linear.items():
            variable = self.variables[column]
            low += weight * (variable.lower if weight > 0 else variable.upper)
            high += weight * (variable.upper if weight > 0 else variable.lower)
        for node, weight in formula.terms.items():
            shape = self.shape_of(node)
            low += weight * (shape.low if weight > 0 else shape.high)
            high += weight * (shape.high if weight > 0 else shape.low)
        if (factored := formula.factored()) is not None:
            shape = self.shape_of(factored)
            return max(low, shape.low), min(high, shape.high)
        return low, high

    def shape_of(self, root: int, owner: int | None = None) -> Shape:
        """Its interval, and its curvature in a follower's variables, or for the leader in all.

        Bounds only get tighter, so a shape that was worked out once stays true.
        """
        known = self._shapes
        if (owner, root) in known:
            return known[owner, root]
        for position in self.graph.below([root]):
            if (owner, position) in known:
                continue
            opcode, *operands = self.graph.nodes[position]
            if opcode == NUMBER:
                shape = shapes.of_number(operands[0])
            elif opcode == VARIABLE:
                variable = self.variables[operands[0]]
                can_move = owner in (LEADER, variable.owner) and variable.lower < variable.upper
                curvature = shapes.AFFINE if can_move else shapes.CONSTANT
                shape = Shape(curvature, variable.lower, variable.upper)
            else:
                shape = shapes.of_operation(opcode, [known[owner, k] for k in operands], operands[0] == operands[-1])
            known[owner, position] = shape
        return known[owner, root]

    def forget_shapes(self) -> None:
        """So that the next ones make use of the bounds as they are now."""
        self._shapes.clear()

    def restricting(self, roots: Iterable[int]) -> set[int]:
        """The nodes at or below these whose domains leave out some points within the bounds."""
        return restricting_nodes(self.graph, roots, self.shape_of)

    # Changes

    def add_variable(self, variable: Variable) -> int:
        self.variables[self.width] = variable
        self._owned[variable.owner] += 1
        self.width += 1
        return self.width - 1

    def add_row(self, name: str, owner: int, formula: TermSum, lower: float, upper: float) -> Function:
        row = Function(self.height, name, owner, Role.CONSTRAINT, formula, lower, upper)
        self.height += 1
        self._enter(row)
        return row

    def _enter(self, function: Function) -> None:
        self.functions[function.number] = function
        for column in function.formula.variables:
            self.variables[column].uses.add(function.number)

    def remove_row(self, row: Function) -> None:
        for column in row.formula.variables:
            self.variables[column].uses.discard(row.number)
        del self.functions[row.number]

    def rewrite(self, function: Function, formula: TermSum) -> None:
        """A follower's row with none of its variables left binds the leader, as in `settle_ownership`."""
        for column in function.formula.variables - formula.variables:
            self.variables[column].uses.discard(function.number)
        for column in formula.variables - function.formula.variables:
            self.variables[column].uses.add(function.number)
        function.formula = formula
        if self._is_stray(function, formula) and function.role is Role.CONSTRAINT:
            function.owner = LEADER
            self.steps.append(RowToLeader(function.number))

    def _is_stray(self, function: Function, formula: TermSum) -> bool:
        if function.owner == LEADER:
            return False
        return not any(self.variables[column].owner == function.owner for column in formula.variables)

    def substitute(self, definitions: dict[int, TermSum], rows: dict[int, Function]) -> list[int]:
        """Replace variables by formulas, wherever that loses no digits. Returns the variables that have gone.

        `rows` has the row that defines a variable, if one does, as it is to be afterwards. It goes if it has no limit.
        No formula may have one of the variables, or no such row but its own.
        """
        tried = list(definitions)
        definitions = self._leaving_one_each(definitions)
        while True:
            defining = {rows[column].number for column in definitions if column in rows}
            touched = {number for column in definitions for number in self.variables[column].uses} - defining
            formulas = {number: self._substituted(self.functions[number], definitions) for number in sorted(touched)}
            refusing = [self.functions[number] for number, formula in formulas.items() if formula is None]
            if not refusing:
                break
            kept = {column for function in refusing for column in function.formula.variables}
            definitions = {column: formula for column, formula in definitions.items() if column not in kept}

        for column in tried:
            self.variables[column].stays = column not in definitions
        self.refusals += len(tried) - len(definitions)
        for column, definition in definitions.items():
            self._record_removal(column, definition, rows.get(column))
        for number, formula in formulas.items():
            assert formula is not None
            self.rewrite(self.functions[number], formula)
        for column in definitions:
            if column in rows:
                self._replace_row(rows[column])
        for column in definitions:
            self._owned[self.variables.pop(column).owner] -= 1
        return list(definitions)

    def _leaving_one_each(self, definitions: dict[int, TermSum]) -> dict[int, TermSum]:
        """Each follower keeps a variable, and so does a leader who has none."""
        left = self._owned.copy()
        allowed = {}
        for column, definition in definitions.items():
            owner = self.variables[column].owner
            left[owner] -= 1
            if left[owner] or (owner == LEADER and len(self.sense) > 1):
                allowed[column] = definition
        return allowed

    def _substituted(self, function: Function, definitions: dict[int, TermSum]) -> TermSum | None:
        """None if digits or a follower's domain would be lost, or a priced row would no longer bind its follower."""
        limits = (function.lower, function.upper) if function.role is not Role.PAIR else (0.0,)
        try:
            formula = function.formula.substituted(definitions)
            for limit in filter(math.isfinite, limits):
                if not trusted_sum(limit - formula.constant, formula.constant_size + abs(limit)):
                    formula = replace(formula, constant=limit)
        except LostDigitsError:
            return None
        if function.role is Role.PRICED and self._is_stray(function, formula):
            return None
        if function.owner != LEADER and self._loses_a_domain(function.formula, formula, definitions):
            return None
        return formula

    def _loses_a_domain(self, old: TermSum, new: TermSum, definitions: dict[int, TermSum]) -> bool:
        """By a weight of zero, or by terms that cancel. The leader's domains are safe with the final check."""
        terms = list(old.substituted_terms(definitions).values())
        terms += [node for column in old.linear.keys() & definitions.keys() for node in definitions[column].terms]
        restricting = self.restricting(terms)
        return bool(restricting) and not restricting.issubset(self.graph.below(new.terms))

    def _record_removal(self, column: int, definition: TermSum, row: Function | None) -> None:
        owner = self.variables[column].owner
        self.has_removed_linking |= self.is_linking(column)
        of_owner = {use.number: use.formula for use in self.uses(column) if use.owner == owner}
        self.steps.append(Removal(column, definition, of_owner, None if row is None else row.number))

    def _replace_row(self, new: Function) -> None:
        row = self.functions[new.number]
        if math.isinf(new.lower) and math.isinf(new.upper):
            self.remove_row(row)
        else:
            row.lower, row.upper = new.lower, new.upper
            self.rewrite(row, new.formula)
