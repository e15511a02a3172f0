"""A problem while it is generated: its columns and rows so far, and the member of the model that each stands for."""

from __future__ import annotations

from typing import Any

from bilevel_nl._io.operators import VARIABLE
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Graph, Problem

from .arithmetic import node_of
from .entity import Member
from .evaluator import AmplEvaluator
from .relations import RowSide
from .suffixes import suffix_value
from .values import Term, spell


class ProblemDraft:
    """A column or row with an `ending` is one that we add for a member. It has that member's name, with the ending."""

    def __init__(self, graph: Graph, current: AmplEvaluator) -> None:
        self.graph = graph
        self.problem = Problem(graph=graph, names={VAR: [], ROW: [], OBJECTIVE: []})
        self.variables: list[Member | None] = []  # by column; None for one that we added
        self.rows: list[Member | None] = []
        self.paired_columns: set[int] = set()  # those that complement a row
        self._current = current

    def add_column(self, lower: float, upper: float, member: Member, ending: str = "") -> Term:
        column = len(self.variables)
        self.problem.lower.append(lower)
        self.problem.upper.append(upper)
        self.variables.append(None if ending else member)
        self._label(VAR, member, ending)
        return Term(self.graph.variable(column))

    def add_row(self, side: RowSide, member: Member, ending: str = "") -> None:
        self.problem.rows.append(Body(node_of(self.graph, side.body)))
        self.problem.row_lower.append(side.lower)
        self.problem.row_upper.append(side.upper)
        self.rows.append(None if ending else member)
        self._label(ROW, member, ending)

    def add_objective(self, value: Any, member: Member) -> None:
        entity, _ = member
        self.problem.objectives.append(Body(node_of(self.graph, value)))
        self.problem.maximise.append(entity.sense == "maximize")
        self._label(OBJECTIVE, member, "")

    def _label(self, kind: int, member: Member, ending: str) -> None:
        """Name the newest column, row or objective. If it is the model's own, give it the member's suffixes."""
        entity, key = member
        names = self.problem.names[kind]
        if not ending:
            for suffix in sorted({*entity.suffixes, *dict(entity.suffix_rules)}):
                if value := suffix_value(self._current, entity, key, suffix):
                    self.problem.suffixes.setdefault((kind, suffix), {})[len(names)] = value
        names.append(spell(entity.name, key) + ending)

    def declared_suffix(self, member: Member, suffix: str) -> float:
        """Its value, or zero if the model does not declare it."""
        if suffix not in self._current.entities.suffix_names:
            return 0.0
        entity, key = member
        return suffix_value(self._current, entity, key, suffix)

    def column_of(self, value: Any) -> int | None:
        """If the value is a plain variable."""
        if type(value) is not Term:
            return None
        opcode, *operands = self.graph.nodes[value.node]
        return operands[0] if opcode == VARIABLE else None

    def remove_unused_columns(self) -> None:
        """As AMPL does, leave out the variables that appear in no row and no objective."""
        used = sorted(self._used_columns())
        if len(used) == len(self.variables):
            return
        problem = self.problem
        new_column = {old: new for new, old in enumerate(used)}
        self.graph.renumber(new_column)
        lists: tuple[list[Any], ...] = (problem.lower, problem.upper, problem.names[VAR], self.variables)
        for values in lists:
            values[:] = [values[column] for column in used]
        problem.integers = [new_column[column] for column in problem.integers if column in new_column]
        problem.complements = {row: (new_column[column], kind) for row, (column, kind) in problem.complements.items()}
        suffix_tables = [table for (kind, _), table in problem.suffixes.items() if kind == VAR]
        for table in (problem.start, *suffix_tables):
            kept = {new_column[column]: value for column, value in table.items() if column in new_column}
            table.clear()
            table.update(kept)

    def _used_columns(self) -> set[int]:
        """A variable that complements a row, or that is a row's multiplier, counts as used by that row."""
        problem = self.problem
        used = set(self.paired_columns)
        if problem.multiplier_is_ours:
            used.update(problem.suffix(VAR, "multiplier"))
        nodes = self.graph.nodes
        below = self.graph.below(body.node for body in (*problem.rows, *problem.objectives))
        used.update(nodes[position][1] for position in below if nodes[position][0] == VARIABLE)
        return used
