"""The optimum of a tiny bilevel problem, by brute force in exact arithmetic.

Integers are enumerated, and what is left at each level is a convex quadratic program. One variable of the leader's
may be swept instead: the same calculation on germs gives F as a quadratic, from each breakpoint to the next.
"""

import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction

from generators.crossed_algebra import (
    Germ,
    Reach,
    derivative,
    is_broken,
    linear,
    minimise,
    names_in,
    quadratic_of,
    substitute,
    times,
    total,
    value_at,
)

LEADER = 0  # followers are numbered from 1
SWEPT = "t"  # a leader's variable of this name may be continuous or have a wide range; zero is within its bounds
PRICE = "price"  # a leader's variable of this name is the multiplier of the priced row


@dataclass
class Variable:
    """Apart from SWEPT, a continuous variable of the leader's must stay out of the followers' problems."""

    name: str
    owner: int
    lower: float = 0
    upper: float = math.inf
    integer: bool = False
    tail: int | None = None
    """For a follower's integer with no upper bound: from here on its rows hold. Objectives are linear in it."""

    def bounds(self):
        """As bodies of rows."""
        sides = (-1, self.lower), (1, self.upper)
        return [linear({self.name: sign}, -sign * bound) for sign, bound in sides if math.isfinite(bound)]


@dataclass
class Row:
    """The body is at most zero, or equal to it."""

    owner: int
    body: dict
    equal: bool = False
    priced: bool = False
    cents: bool = False

    def sides(self):
        return [self.body, times(-1, self.body)] if self.equal else [self.body]


@dataclass
class Problem:
    """Everyone minimises. No follower's variable is in another's rows, or changes another's response."""

    variables: list[Variable] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    objectives: dict[int, dict] = field(default_factory=dict)
    pessimistic: bool = False

    def owned(self, owner):
        return [v for v in self.variables if v.owner == owner]

    @property
    def followers(self):
        return sorted({v.owner for v in self.variables} - {LEADER})

    @property
    def responses(self):
        return [v for v in self.variables if v.owner != LEADER]

    @property
    def decisions(self):
        """The leader's variables that the followers may see."""
        return [v for v in self.owned(LEADER) if v.integer or v.name == SWEPT]


@dataclass(frozen=True, order=True)
class Optimum:
    value: Fraction | float
    """inf if the problem is infeasible, and -inf if it is unbounded."""
    approached: bool = False


def optimum(p):
    listed = [v for v in p.decisions if v.name != SWEPT]
    swept = next((v for v in p.decisions if v.name == SWEPT), None)
    found = [Optimum(math.inf)]
    for numbers in itertools.product(*(range(v.lower, v.upper + 1) for v in listed)):
        x = {v.name: number for v, number in zip(listed, numbers)}
        if is_broken(substitute(row.body, x) for row in p.rows):
            continue
        if swept:
            found += [*_sweep(p, x, swept, 1, swept.upper), *_sweep(p, x, swept, -1, -swept.lower)]
        else:
            found += map(Optimum, _outcomes(p, x))
    return min(found)


def _sweep(p, x, swept, direction, end):
    """Candidates for the optimum, at each breakpoint from zero to the end and on the open intervals between."""
    at = Fraction(0)
    while at < math.inf:
        yield from map(Optimum, _outcomes(p, x | {SWEPT: direction * at}))
        if at == end:
            return
        reach = Reach(end - at)
        outcomes = _outcomes(p, x | {SWEPT: Germ([direction * at, direction], reach)})
        for F in outcomes:
            yield from _on_interval(F, reach.step, swept.integer)
        at += reach.step
        if swept.integer and at < math.inf:
            at = Fraction(math.ceil(at))


def _on_interval(F, length, integer):
    """Candidates for the least F, over steps strictly between zero and the length."""
    c, b, a = (F, 0, 0) if isinstance(F, float) else quadratic_of(F)
    if length == math.inf and (a or b) < 0:
        yield Optimum(-math.inf)
    ends = [0, length] if length < math.inf else [0]
    steps = [min(length, Fraction(2)) / 2, *([-b / (2 * a)] if a > 0 else [])]
    if integer:
        steps = [math.floor(step) + offset for step in steps + ends for offset in (-1, 0, 1)]
    else:
        yield from (Optimum(c + b * step + a * step**2, approached=True) for step in ends)
    yield from (Optimum(c + b * step + a * step**2) for step in steps if 0 < step < length)


@dataclass
class Branch:
    """The followers' program once x and their integers are fixed."""

    fixed: dict
    cost: dict
    rows: list

    def __post_init__(self):
        self.solution = minimise(self.cost, self.rows)

    def best_responses(self):
        """Rows for all the optima, which share their binding rows and their gradient (Mangasarian, 1988)."""
        rows = self.rows + [times(-1, row) for row in self.solution.binding]
        for name in names_in(self.cost):
            slope = derivative(self.cost, name)
            if names_in(slope):
                change = total(slope, {(): -value_at(slope, self.solution.point)})
                rows += [change, times(-1, change)]
        return rows


def _joint_cost(p):
    """Independent followers act as one that minimises the sum of the terms that each controls."""
    terms = []
    for owner in p.followers:
        own = {v.name for v in p.owned(owner)}
        terms += [{names: a} for names, a in p.objectives[owner].items() if own.intersection(names)]
    return total(*terms)


def _branch(p, fixed):
    rows = [side for row in p.rows if row.owner != LEADER for side in row.sides()]
    rows += [bound for v in p.responses if not v.integer for bound in v.bounds()]
    # In its tail an integer can be relaxed, since a linear cost is least at the start or has no limit.
    rows += [linear({v.name: -1}, v.tail) for v in p.responses if v.integer and v.name not in fixed]
    return Branch(fixed, substitute(_joint_cost(p), fixed), [substitute(row, fixed) for row in rows])


def _best_branches(p, x):
    integers = [v for v in p.responses if v.integer]
    branches = []
    for numbers in itertools.product(*(range(v.lower, (v.tail or v.upper) + 1) for v in integers)):
        branches.append(_branch(p, x | {v.name: number for v, number in zip(integers, numbers) if number != v.tail}))
    least = min(branch.solution.value for branch in branches)
    if least in (math.inf, -math.inf):
        return []
    return [branch for branch in branches if branch.solution.value == least]


def _outcomes(p, x):
    """The values of F among which the leader can choose at x."""
    rows = [side for row in p.rows if row.owner == LEADER for side in row.sides()]
    rows += [bound for v in p.owned(LEADER) if v.name not in x for bound in v.bounds()]
    branches = _best_branches(p, x)
    if not p.pessimistic:
        return [_at_best(p, branch, rows) for branch in branches]
    if not branches or any(_at_worst(row, branch) > 0 for branch in branches for row in rows):
        return []
    return [max(_at_worst(p.objectives[LEADER], branch) for branch in branches)]


def _at_best(p, branch, leader_rows):
    rows = [substitute(row, branch.fixed) for row in leader_rows] + branch.best_responses() + _price_limits(p, branch)
    return minimise(substitute(p.objectives[LEADER], branch.fixed), rows).value


def _at_worst(polynomial, branch):
    return -minimise(times(-1, substitute(polynomial, branch.fixed)), branch.best_responses()).value


def _price_limits(p, branch):
    """Rows that keep PRICE among the valid multipliers, which are the same at every best response."""
    priced = next((row for row in p.rows if row.priced), None)
    if not priced:
        return []
    point = branch.solution.point
    body = substitute(priced.body, branch.fixed)
    if value_at(body, point) < 0:
        return [linear({PRICE: 1}), linear({PRICE: -1})]
    others = [side for row in p.rows if row.owner != LEADER and not row.priced for side in row.sides()]
    others += [bound for v in p.responses for bound in v.bounds()]
    active = {f"u{i}": row for i, row in enumerate(others) if value_at(row, branch.fixed | point) == 0}
    kkt = [linear({u: -1}) for u in active] + ([] if priced.equal else [linear({PRICE: -1})])
    for name in point:
        normals = {u: row.get((name,), 0) for u, row in (active | {PRICE: body}).items()}
        stationarity = linear(normals, value_at(derivative(branch.cost, name), point))
        kkt += [stationarity, times(-1, stationarity)]
    extremes = {sign: minimise(linear({PRICE: sign}), kkt).value for sign in (1, -1)}
    return [linear({PRICE: -sign}, least) for sign, least in extremes.items() if least != -math.inf]


def regret(p, point):
    """What the followers lose by their integers at the point, if their other variables are then chosen well."""
    x = {v.name: point[v.name] for v in p.decisions}
    best = _best_branches(p, x)
    chosen = _branch(p, x | {v.name: point[v.name] for v in p.responses if v.integer})
    return chosen.solution.value - best[0].solution.value if best else math.inf
