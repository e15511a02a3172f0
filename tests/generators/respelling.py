"""Any problem, written again at random as other modellers would write it. No respelling changes the optimum."""

import copy
import math
from random import Random

from bilevel_nl._io.operators import MULTIPLY, NEGATE, OPCODE, SUM, VARIABLE
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body

INF = math.inf
LEADER = 0


def respelt(problem, seed, kinks=True, pessimistic=False):
    """The new problem, and the names of its respellings. The old variables and rows keep their places and names.

    Without `kinks`, a linear problem stays linear.
    """
    speller = Speller(copy.deepcopy(problem), Random(f"respelling {seed}"), pessimistic)
    spellings = [*SMOOTH, *(KINKED if kinks else ())]
    chosen = speller.random.choices(spellings, k=speller.random.randint(1, 5))
    for spell in chosen:
        spell(speller)
    return speller.p, [spell.__name__ for spell in chosen]


class Speller:
    def __init__(self, problem, random, pessimistic):
        self.p = problem
        self.random = random
        self.pessimistic = pessimistic
        for kind, items in ((VAR, problem.lower), (ROW, problem.rows)):
            problem.names[kind] = [problem.key(kind, k) for k in range(len(items))]

    def owner(self, kind, item):
        if self.p.suffix(kind, "level").get(item) != 2:
            return LEADER
        return self.p.suffix(kind, "follower").get(item, 1)

    def _name(self, kind, owner):
        item = len(self.p.names[kind])
        self.p.names[kind].append(f"added_{'variable' if kind == VAR else 'row'}_{item}")
        if owner != LEADER:
            self.p.suffixes.setdefault((kind, "level"), {})[item] = 2
            self.p.suffixes.setdefault((kind, "follower"), {})[item] = owner
        return item

    def variable(self, owner, lower=-INF, upper=INF, integer=False):
        self.p.lower.append(lower)
        self.p.upper.append(upper)
        column = self._name(VAR, owner)
        self.p.integers += [column] * integer
        return column

    def row(self, owner, body, lower, upper):
        self.p.rows.append(body)
        self.p.row_lower.append(lower)
        self.p.row_upper.append(upper)
        return self._name(ROW, owner)

    def linear(self, terms):
        return Body(self.p.graph.number(0), list(terms), list(terms.values()))

    def node(self, body, constant=0.0):
        graph = self.p.graph
        terms = zip(body.columns, body.coefficients)
        linear = [graph.apply(MULTIPLY, graph.number(a), graph.variable(j)) for j, a in terms]
        return graph.apply(SUM, body.node, graph.number(constant), *linear)

    def factor(self):
        return self.random.choice([1.0, 1.0, -1.0, 2.0, -0.5, 10.0])

    def some(self, items):
        return [item for item in items if self.random.random() < 0.6]

    def rows(self, priced=True):
        excluded = {*self.p.complements, *(() if priced else self.p.suffix(ROW, "multiplier"))}
        return [row for row in range(len(self.p.rows)) if row not in excluded]

    def columns(self):
        return [column for column in range(len(self.p.lower)) if column not in self.p.suffix(VAR, "multiplier")]

    def functions(self):
        """Each with its owner."""
        rows = [(self.owner(ROW, row), self.p.rows[row]) for row in self.rows()]
        return rows + [(self.owner(OBJECTIVE, k), body) for k, body in enumerate(self.p.objectives)]

    def define(self, owner, body):
        """A free variable that equals the body."""
        column = self.variable(owner)
        factor = self.factor()
        terms = [factor * a for a in body.coefficients]
        node = self.p.graph.apply(MULTIPLY, self.p.graph.number(factor), body.node)
        self.row(owner, Body(node, [*body.columns, column], [*terms, -factor]), 0.0, 0.0)
        return column


def plus(body, column, coefficient):
    body.columns.append(column)
    body.coefficients.append(coefficient)


def objective_variables(s):
    for k in s.some(range(len(s.p.objectives))):
        s.p.objectives[k] = s.linear({s.define(s.owner(OBJECTIVE, k), s.p.objectives[k]): 1.0})


def epigraphs(s):
    for k in s.some(range(len(s.p.objectives))):
        owner, body = s.owner(OBJECTIVE, k), s.p.objectives[k]
        if owner == LEADER and s.pessimistic:  # it would be right, but a row on y is a harder problem there
            continue
        column = s.variable(owner)
        plus(body, column, -1.0)
        s.row(owner, body, *((0.0, INF) if s.p.maximise[k] else (-INF, 0.0)))
        s.p.objectives[k] = s.linear({column: 1.0})


def slacks(s):
    p = s.p
    for row in s.some(s.rows()):
        lower, upper = p.row_lower[row], p.row_upper[row]
        if lower < upper and math.isfinite(limit := upper if math.isfinite(upper) else lower):
            size = abs(s.factor())
            slack = s.variable(s.owner(ROW, row), 0.0, (upper - lower) / size)
            plus(p.rows[row], slack, size if limit == upper else -size)
            p.row_lower[row] = p.row_upper[row] = limit


def bounds_as_rows(s):
    p = s.p
    for column in s.some(s.columns()):
        for bounds, side in ((p.lower, -1), (p.upper, 1)):
            if math.isfinite(bounds[column]):
                factor = s.factor()
                limits = sorted([factor * bounds[column], -factor * side * INF])
                s.row(s.owner(VAR, column), s.linear({column: factor}), *limits)
                bounds[column] = side * INF


def opposite_inequalities(s):
    p = s.p
    for row in s.some(s.rows(priced=False)):
        if p.row_lower[row] == p.row_upper[row]:
            body = p.rows[row]
            negated = Body(p.graph.apply(NEGATE, body.node), list(body.columns), [-a for a in body.coefficients])
            s.row(s.owner(ROW, row), negated, -INF, -p.row_lower[row])
            p.row_lower[row] = -INF


def copies(s):
    """A function's owner keeps a copy of a variable, which may be another's, and uses that."""
    graph = s.p.graph
    for owner, body in s.some(s.functions()):
        inside = [graph.nodes[k][1] for k in graph.below([body.node]) if graph.nodes[k][0] == VARIABLE]
        if not (inside or body.columns):
            continue
        column = s.random.choice([*inside, *body.columns])
        duplicate = s.define(owner, s.linear({column: 1.0}))
        body.columns = [duplicate if j == column else j for j in body.columns]
        new = {}
        for k in graph.below([body.node]):
            if graph.operands_at(k):
                new[k] = graph.apply(graph.nodes[k][0], *(new[operand] for operand in graph.operands_at(k)))
            else:
                new[k] = graph.variable(duplicate) if graph.column_at(k) == column else k
        body.node = new[body.node]


def totals(s):
    for owner, body in s.some(s.functions()):
        terms = dict(zip(body.columns, body.coefficients))
        part = {column: terms.pop(column) for column in s.some(list(terms))}
        if len(part) > 1:
            terms[s.define(owner, s.linear(part))] = 1.0
            body.columns, body.coefficients = list(terms), list(terms.values())


def constants_as_variables(s):
    """Each is fixed by its bounds or by a row, and another term makes up for it."""
    for owner, body in s.some(s.functions()):
        owner = s.random.choice([owner, LEADER])
        value = s.random.choice([0.0, 1.0, 3.0])
        if s.random.random() < 0.5:
            column = s.variable(owner, value, value, integer=owner == LEADER and s.random.random() < 0.5)
        else:
            column = s.variable(owner)
            s.row(owner, s.linear({column: 2.0}), 2 * value, 2 * value)
        factor = s.factor()
        plus(body, column, factor)
        body.node = s.p.graph.apply(SUM, body.node, s.p.graph.number(-factor * value))


def options_switched_off(s):
    options = [s.variable(LEADER, 0.0, 1.0, integer=True) for _ in range(3)]
    s.row(LEADER, s.linear(dict.fromkeys(options, 1.0)), -INF, 0.0)
    for column, (_, body) in zip(options, s.some(s.functions())):
        plus(body, column, s.factor())


def two_rows_as_a_maximum(s):
    p = s.p
    owner = s.owner(VAR, s.random.choice(s.columns()))
    rows = [row for row in s.rows(priced=False) if s.owner(ROW, row) == owner]
    rows = [row for row in rows if p.row_lower[row] == -INF and p.row_upper[row] < INF]
    if len(rows) < 2 or (owner == LEADER and s.pessimistic):
        return
    first, second = s.random.sample(rows, 2)
    excesses = [s.node(p.rows[row], -p.row_upper[row]) for row in (first, second)]
    p.rows[first] = Body(p.graph.apply(OPCODE["max"], *excesses))
    p.row_upper[first] = 0.0
    p.row_upper[second] = INF


def bounds_as_a_distance(s):
    p = s.p
    for column in s.some(s.columns()):
        lower, upper = p.lower[column], p.upper[column]
        if column not in p.integers and math.isfinite(lower + upper) and (lower + upper) % 0.25 == 0:
            offset = s.node(s.linear({column: 1.0}), -(lower + upper) / 2)
            s.row(s.owner(VAR, column), Body(p.graph.apply(OPCODE["abs"], offset)), -INF, (upper - lower) / 2)
            p.lower[column], p.upper[column] = -INF, INF


SMOOTH = (
    objective_variables,
    epigraphs,
    slacks,
    bounds_as_rows,
    opposite_inequalities,
    copies,
    totals,
    constants_as_variables,
    options_switched_off,
)
KINKED = (two_rows_as_a_maximum, bounds_as_a_distance)
