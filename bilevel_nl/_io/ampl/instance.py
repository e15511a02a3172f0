"""The model with its present data, as the plain data of a .nl file. Nothing is presolved."""

from __future__ import annotations

import math
from typing import Any

from bilevel_nl._core import limits
from bilevel_nl._io.fixed import release_fixed
from bilevel_nl._io.operators import VARIABLE
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Problem, bounded_sides

from .arithmetic import add, node_of, operate
from .entities import Entities, Entity
from .evaluate import ExpressionEvaluator, Scope
from .syntax import SyntaxNode
from .values import Fault, Key, Term, spell

_Item = tuple[Entity, Key]
_Relation = tuple[float, Any, float]


class Instance(ExpressionEvaluator):
    """Evaluates variables to terms. `variables` and `rows` say which of the model's each column and row is."""

    def __init__(self, entities: Entities, builtins: dict[str, Any]) -> None:
        super().__init__(entities, builtins)
        self.current = ExpressionEvaluator(entities, builtins)
        self.problem = Problem(graph=self.graph, names={VAR: [], ROW: [], OBJECTIVE: []})
        self.variables: list[_Item | None] = []
        self.rows: list[_Item | None] = []
        self._terms: dict[_Item, Any] = {}
        self._paired: set[int] = set()
        self._fixed: list[tuple[float, float]] = []  # the follower and the pair of each fixed variable of level 2
        for entity in entities.values():
            try:
                self._generate(entity)
            except Fault as fault:
                raise entity.node.error(str(fault)) from None
        self._settle_multiplier_suffix()
        self._keep_used_columns()
        if self._fixed:
            release_fixed(self.problem, self._fixed)
            self._keep_used_columns()

    def _generate(self, entity: Entity) -> None:
        if entity.kind in ("param", "set"):
            for key, value in entity.given.items():
                self.current.check_restrictions(entity, key, value, self.current.scope_at(entity, key))
            return
        if entity.definition is not None:
            return
        for count, (key, scope) in enumerate(self.bindings(entity.indexing, {})):
            if count >= limits.SET_MEMBERS:
                raise Fault(f"{entity.name} has more than the limit of {limits.SET_MEMBERS} members")
            if entity.kind == "var":
                self._add_variable(entity, key, scope)
            elif key in entity.held:
                continue
            elif entity.kind == "objective":
                self.problem.objectives.append(Body(node_of(self.graph, self.value(entity.node.args[4], scope))))
                self.problem.maximise.append(entity.node.args[0] == "maximize")
                self._label(OBJECTIVE, (entity, key))
            elif entity.node.args[5] is None:
                if len(entity.node.args[4].args) == 1:
                    raise Fault(f"row {entity.name} needs <=, >= or =")
                self._add_row(self.relation(entity.node.args[4], scope), (entity, key))
            else:
                self._add_pair((entity, key), entity.node.args[4:6], scope)

    def variable(self, entity: Entity, key: Key) -> Any:
        if (entity, key) not in self._terms:
            scope = self.scope_at(entity, key)
            if entity.definition is None:
                raise Fault(f"{entity.name} is used before it is declared")
            self._terms[entity, key] = self.value(entity.definition, scope)
        self.fixed_uses += key in entity.held
        return self._terms[entity, key]

    def _label(self, kind: int, item: _Item, ending: str = "") -> None:
        (entity, key), names = item, self.problem.names[kind]
        for suffix in sorted({*entity.suffixes, *dict(entity.suffix_rules)}) if not ending else ():
            if value := self.current.suffix(entity, key, suffix):
                self.problem.suffixes.setdefault((kind, suffix), {})[len(names)] = value
        names.append(spell(entity.name, key) + ending)

    def _add_column(self, lower: float, upper: float, item: _Item, ending: str = "") -> Term:
        self.problem.lower.append(lower)
        self.problem.upper.append(upper)
        self.variables.append(None if ending else item)
        self._label(VAR, item, ending)
        return Term(self.graph.variable(len(self.variables) - 1))

    def _add_variable(self, entity: Entity, key: Key, scope: Scope) -> None:
        if key in entity.held:
            self._terms[entity, key] = self.current.variable(entity, key)
            level, follower, pair = (self._mark(entity, key, name) for name in ("level", "follower", "pair"))
            self._fixed += [(follower, pair)] * (level == 2)
            return
        column = len(self.variables)
        self._terms[entity, key] = self._add_column(*self.limits(entity, scope), (entity, key))
        if entity.has("integer", "binary"):
            self.problem.integers.append(column)
        if key in entity.given or entity.fallback is not None or entity.data_default is not None:
            if math.isinf(start := self.current.variable(entity, key)):
                raise Fault(f"{spell(entity.name, key)} starts at Infinity")
            self.problem.start[column] = start
        for word, domain in entity.attributes:
            if word == "in" and domain is not None:
                self._restrict(column, (entity, key), self.pieces(domain, scope))

    def _mark(self, entity: Entity, key: Key, suffix: str) -> float:
        return self.current.suffix(entity, key, suffix) if suffix in self.entities.suffix_names else 0.0

    def _restrict(self, column: int, item: _Item, pieces: list[tuple[float, float]]) -> None:
        """Keep a variable within one of several intervals, by a binary variable for each."""
        problem, first = self.problem, pieces[0][0]
        if len(pieces) == 1:
            return
        if first % 1 == 0 and pieces == [(first + k, first + k) for k in range(len(pieces))]:
            problem.integers += [column] * (column not in problem.integers[-1:])
            return
        if any(math.isinf(end) for piece in pieces for end in piece):
            raise Fault(f"the intervals of {item[0].name} need finite ends")
        columns, rows = len(self.variables), len(self.rows)
        chosen = [self._add_column(0.0, 1.0, item, f".in{k + 1}") for k in range(len(pieces))]
        problem.integers += range(columns, len(self.variables))
        self._add_row((1.0, add(self.graph, chosen, []), 1.0), item, ".one")
        low, high = (
            add(self.graph, [self._terms[item]], [operate(self.graph, "*", [end, b]) for end, b in zip(ends, chosen)])
            for ends in zip(*pieces)
        )
        points = all(start == end for start, end in pieces)
        self._add_row((0.0, low, 0.0 if points else math.inf), item, ".low")
        if not points:
            self._add_row((-math.inf, high, 0.0), item, ".high")
        for name in ("level", "follower"):
            for kind, added in ((VAR, range(columns, len(self.variables))), (ROW, range(rows, len(self.rows)))):
                if value := self._mark(*item, name):
                    problem.suffixes.setdefault((kind, name), {}).update(dict.fromkeys(added, value))

    def _add_row(self, relation: _Relation, item: _Item, ending: str = "") -> None:
        lower, body, upper = relation
        self.problem.rows.append(Body(node_of(self.graph, body)))
        self.problem.row_lower.append(lower)
        self.problem.row_upper.append(upper)
        self.rows.append(None if ending else item)
        self._label(ROW, item, ending)

    def _add_pair(self, item: _Item, sides: list[SyntaxNode], scope: Scope) -> None:
        """Every form becomes: a function complements a variable between its bounds."""
        signs = [len(side.args) // 2 + (side.args[1:2] in (["="], ["=="])) for side in sides]
        relations = [self.relation(side, scope) for side in sides]
        if signs == [0, 0] and (own := self._own_bounds(sides[1].args[0], relations[1][1], scope)) is not None:
            signs[1], relations[1] = 2, (own[0], relations[1][1], own[1])
        if sum(signs) != 2:
            raise Fault("complements needs one inequality on each side, or two on one side and none on the other")
        if signs[0] == 2 or (signs == [1, 1] and not self._can_carry(relations[1]) and self._can_carry(relations[0])):
            relations.reverse()
        (low, function, high), (lower, body, upper) = relations
        if lower == upper:
            self._add_row(relations[1], item)
            return
        if signs == [1, 1]:
            if math.isinf(low) == math.isinf(high) or math.isinf(lower) == math.isinf(upper):
                raise Fault("each side of this complements needs a finite bound")
            limit = low if math.isinf(high) else high
            agree = math.isinf(high) == math.isinf(upper)
            function = add(self.graph, *(([function], [limit]) if agree else ([limit], [function])))
        if self._can_carry(relations[1]):
            column = self._column(body)
            assert column is not None
            self.problem.lower[column], self.problem.upper[column] = lower, upper
        else:
            column, carrier = len(self.variables), self._add_column(lower, upper, item, ".v")
            self._add_row((0.0, add(self.graph, [body], [carrier]), 0.0), item, ".e")
        self._paired.add(column)
        self.problem.complements[len(self.rows)] = column, bounded_sides(lower, upper)
        self._add_row((-math.inf, function, math.inf), item)

    def _own_bounds(self, side: SyntaxNode, value: Any, scope: Scope) -> tuple[float, float] | None:
        """Of a side that is a plain variable, even if it is fixed."""
        if (column := self._column(value)) is not None:
            return self.problem.lower[column], self.problem.upper[column]
        entity = self.entities.get(side.args[0]) if side.kind == "reference" and side.args[2] is None else None
        if entity is None or entity.kind != "var" or entity.definition is not None:
            return None
        return self.limits(entity, self.scope_at(entity, self.key(side.args[1], scope)))

    def _column(self, value: Any) -> int | None:
        node = self.graph.nodes[value.node] if type(value) is Term else None
        return node[1] if node and node[0] == VARIABLE else None

    def _can_carry(self, relation: _Relation) -> bool:
        """Whether the side is a variable whose own bounds may be replaced by the side's."""
        column, problem = self._column(relation[1]), self.problem
        if column is None or column in self._paired or problem.suffixes.get((VAR, "level"), {}).get(column) == 2:
            return False
        return problem.lower[column] <= relation[0] and relation[2] <= problem.upper[column]

    def _settle_multiplier_suffix(self) -> None:
        """A model that declares it beside the include file's has its own use for it."""
        problem, declarations = self.problem, self.entities.multiplier_declarations
        problem.multiplier_is_ours = all(declarations)
        if any(declarations) and not all(declarations):
            dropped = [problem.suffixes.pop((kind, "multiplier"), None) for kind in (VAR, ROW, OBJECTIVE)]
            if dropped[VAR] and dropped[ROW]:
                problem.warnings.append(
                    "the model declares the suffix multiplier itself, so it marks no prices; "
                    "if it should, leave the declaration to bilevel_nl.inc"
                )

    def _keep_used_columns(self) -> None:
        """As AMPL does, leave out the variables that appear in no row and no objective."""
        problem, nodes = self.problem, self.graph.nodes
        below = self.graph.below(body.node for body in (*problem.rows, *problem.objectives))
        kept_anyway = self._paired | set(problem.suffix(VAR, "multiplier") if problem.multiplier_is_ours else ())
        used = sorted({nodes[position][1] for position in below if nodes[position][0] == VARIABLE} | kept_anyway)
        if len(used) == len(self.variables):
            return
        new = {column: k for k, column in enumerate(used)}
        self.graph.renumber(new)
        lists: tuple[list[Any], ...] = (problem.lower, problem.upper, problem.names[VAR], self.variables)
        for values in lists:
            values[:] = [values[column] for column in used]
        problem.integers = [new[column] for column in problem.integers if column in new]
        problem.complements = {row: (new[column], kind) for row, (column, kind) in problem.complements.items()}
        for table in (problem.start, *(values for (kind, _), values in problem.suffixes.items() if kind == VAR)):
            kept = {new[column]: value for column, value in table.items() if column in new}
            table.clear()
            table.update(kept)
