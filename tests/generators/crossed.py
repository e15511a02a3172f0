"""Seeded tiny problems that cross the solver's features at random, with exact answers.

`scripts/stress.py --kinds crossed` runs thousands of them. Coefficients are small whole numbers, so most problems are
degenerate, and two different outcomes are far apart beside the solver's tolerances.
"""

import itertools
import math
from fractions import Fraction
from random import Random

import numpy as np

from generators import rational, spreads
from generators.crossed_algebra import Inexact, composed, linear, product, times, total, value_at
from generators.crossed_oracle import LEADER, PRICE, SWEPT, Optimum, Problem, Row, Variable, optimum, regret
from generators.crossed_spelling import draw_spelling, spell
from generators.crossed_verdict import Case


def case(seed):
    random = Random(f"crossed {seed}")
    p, best, features = _solved_problem(random)
    s = draw_spelling(random, p, best.value)
    factor = s.objective_factors[LEADER]
    return Case(
        spell(p, s),
        least=float(abs(factor) * (best.value + s.offset)),
        sense=1 if factor > 0 else -1,
        approached=best.approached and math.isfinite(best.value),
        pessimistic=p.pessimistic,
        features=(*features, *s.features),
        point_fault=lambda values: _response_fault(p, s.original(values)),
    )


def _solved_problem(random):
    if random.random() < 0.1:
        return _with_two_continuous_decisions(random)
    while True:
        draft = Draft(random)
        try:
            best = optimum(draft.p)
        except Inexact:
            continue
        if best.value < math.inf or random.random() < 0.5:  # infeasible draws would be too common
            return draft.p, best, draft.features


def _response_fault(p, point):
    if not any(v.integer for v in p.responses) or any(v.name not in point for v in p.decisions + p.responses):
        return ""
    points = [point]
    if any(v.name == SWEPT and not v.integer for v in p.decisions):
        # A double can only be near a breakpoint, so the response may be that of any x within the tolerance.
        t, tolerance = point[SWEPT], Fraction(1, 10**6)
        nearby = t - tolerance, t + tolerance, t.limit_denominator(1000)
        points += [point | {SWEPT: near} for near in nearby if abs(near - t) <= tolerance]
    whole = {v.name: round(point[v.name]) for v in p.variables if v.integer and v.name in point}
    loss = min(regret(p, near | whole) for near in points)
    return f"the follower's integers are not a best reply, by {float(loss):.3g}" if loss > 1e-6 else ""


def _with_two_continuous_decisions(random):
    """The sweep has one dimension, so these are left to the enumeration of active sets."""
    kind = random.choice(["linear", "quadratic", "pricing"])
    numbers = np.random.default_rng(random.getrandbits(32))
    exact = next(p for p in (spreads.draw(numbers, kind) for _ in itertools.count()) if p.nx == 2)
    return from_matrices(exact), Optimum(rational.optimum(exact)), ["two continuous x", f"{kind} matrices"]


def from_matrices(exact):
    """The problem that a `rational.Exact` with continuous variables describes."""
    names = [SWEPT, *(f"x{j}" if j < exact.nx else f"y{j}" for j in range(1, len(exact.d)))]

    def objective(costs, hessian):
        halves = (linear(dict(zip(names, line * Fraction(1, 2)))) for line in hessian)
        return total(linear(dict(zip(names, costs))), *(product({(n,): 1}, half) for n, half in zip(names, halves)))

    p = Problem([Variable(name, int(j >= exact.nx)) for j, name in enumerate(names)])
    for owner, matrix, limits in ((LEADER, exact.G, exact.e), (1, exact.C, exact.c)):
        p.rows += [Row(owner, linear(dict(zip(names, a)), -limit)) for a, limit in zip(matrix, limits) if any(a)]
    p.objectives[LEADER] = objective(exact.d, exact.R - exact.Q if exact.prices else exact.R)
    p.objectives[1] = objective(exact.b, exact.Q)
    return p


class Draft:
    """One random problem, built feature by feature, within what the oracle can do."""

    def __init__(self, random):
        self.random = random
        self.p = Problem()
        self.features = []
        self.anchor = {}  # a point that most rows admit
        if self.drawn("a fund", 0.04):
            self.fund()
        elif self.drawn("interdiction", 0.18):
            self.interdiction()
            if random.random() < 0.5:  # the special methods apply only without further rows
                self.extras()
        else:
            self.general()
            self.extras()

    def extras(self):
        random, p = self.random, self.p
        convex = not any(v.integer for v in p.responses)
        # With an integer follower, pessimistic ties are refused.
        p.pessimistic = self.drawn("pessimistic", 0.35 if convex else 0.02)
        # Random rows seldom give an optimum that is only approached, so these two aim for one.
        swept = next((v for v in p.decisions if not v.integer), None)
        if self.has_room() and swept and not convex and self.drawn("a reply to bar", 0.5):
            self.barrier(swept)
        if self.has_room() and swept and convex and self.drawn("a toll", 0.5 if p.pessimistic else 0.1):
            self.toll(swept)
        if self.has_room() and self.drawn("big-M", 0.25):
            self.big_m()
        if self.has_room() and convex and not p.pessimistic and self.drawn("dual", 0.5):
            self.price()
        if self.has_room() and not p.pessimistic and self.drawn("leader's slack", 0.1):
            self.slack()
        if self.has_room() and convex and self.drawn("a twin", 0.4 if p.pessimistic else 0.1):
            self.twin()
        if self.drawn("coupling rows", 0.35):
            p.rows += [self.row(LEADER, p.responses, p.owned(LEADER)) for _ in range(random.randint(1, 2))]
        if self.drawn("quadratic leader", 0.2):
            self.leader_square()
        if self.has_room() and not convex and self.drawn("integer with no bound", 0.2):
            self.cover()
        if len(p.followers) > 1 and self.drawn("another follower's term", 0.5):
            owner, other = random.sample(p.followers, 2)
            self.charge(owner, self.form(p.owned(other)))

    def drawn(self, feature, chance):
        if chosen := self.random.random() < chance:
            self.features.append(feature)
        return chosen

    def has_room(self):
        return len(self.p.variables) < 7

    def add(self, name, owner, lower, upper, integer=False):
        self.p.variables.append(v := Variable(name, owner, lower, upper, integer))
        self.anchor[name] = self.random.randint(max(lower, 0), min(upper, 3))
        return v

    def charge(self, owner, *terms):
        self.p.objectives[owner] = total(self.p.objectives.get(owner, {}), *terms)

    def coefficient(self):
        return self.random.choice([-3, -2, -1, -1, 1, 1, 2, 3])

    def form(self, needed, optional=()):
        """A linear form with at least one of the needed variables."""
        chosen = [self.random.choice(needed), *(v for v in (*needed, *optional) if self.random.random() < 0.6)]
        return linear({v.name: self.coefficient() for v in chosen})

    def row(self, owner, needed, optional):
        body = self.form(needed, optional)
        equal = self.random.random() < 0.1
        room = 0 if equal else self.random.choice([-1, 0, 0, 1, 2, 3])
        return Row(owner, total(body, {(): -value_at(body, self.anchor) - room}), equal)

    def square(self, needed, optional):
        form = total(self.form(needed, optional), {(): self.random.randint(-3, 3)})
        return product(form, form)

    def continuous_bounds(self, missing):
        lower = -math.inf if self.random.random() < missing / 3 else self.random.choice([0, 0, 0, -2])
        upper = math.inf if self.random.random() < missing else self.random.randint(1, 6)
        return lower, upper

    def general(self):
        random, p = self.random, self.p
        missing = random.choice([0.5, 0.9]) if self.drawn("missing bounds", 0.4) else 0
        leader = random.choice(["continuous", "continuous", "integer", "mixed", "wide integer"])
        follower = random.choice(["continuous", "continuous", "continuous", "integer", "integer", "mixed"])
        self.features += [f"{leader} leader", f"{follower} follower"]
        if leader in ("continuous", "mixed"):
            self.add(SWEPT, LEADER, *self.continuous_bounds(missing))
        if leader == "wide integer":
            self.add(SWEPT, LEADER, 0, math.inf if missing else random.choice([10, 300, 30000]), integer=True)
        for j in range({"integer": random.randint(1, 2), "mixed": 1}.get(leader, 0)):
            self.add(f"x{j}", LEADER, 0, random.randint(1, 2 if leader == "mixed" else 3), integer=True)
        count = 2 if self.drawn("two followers", 0.2) else 1
        for j in range(random.randint(max(count, 1 + (follower == "mixed")), 3)):
            if follower == "integer" or (follower == "mixed" and j == 0):
                self.add(f"y{j}", 1 + j % count, 0, random.randint(1, 2 if j else 3), integer=True)
            else:
                self.add(f"y{j}", 1 + j % count, *self.continuous_bounds(missing))
        self.charge(LEADER, self.form(p.responses), self.form(p.decisions))
        for owner in p.followers:
            self.follower(owner)
        if len(p.decisions) > 1 and self.drawn("leader's row", 0.3):
            p.rows.append(self.row(LEADER, p.decisions, []))

    def follower(self, owner):
        random, p = self.random, self.p
        own = p.owned(owner)
        rows = [self.row(owner, own, p.decisions) for _ in range(random.randint(1, 2))]
        p.rows += rows
        if self.drawn("a tie along a row", 0.25):
            self.charge(owner, {(v.name,): -rows[0].body.get((v.name,), 0) for v in own})
        else:
            self.charge(owner, self.form(own))
        if self.drawn("quadratic follower", 0.25):
            self.charge(owner, *(self.square(own, p.decisions) for _ in range(random.randint(1, 2))))
        if self.drawn("priced", 0.3):
            payment = product({(random.choice(p.decisions).name,): 1}, self.form(own))
            self.charge(owner, payment)
            self.charge(LEADER, times(random.choice([-1, -1, 0, 1]), payment))

    def interdiction(self):
        random, p = self.random, self.p
        divisible = self.drawn("divisible items", 0.25)
        items = range(3 if divisible else random.randint(3, 4))
        guards = [self.add(f"x{i}", LEADER, 0, 1, integer=True) for i in items]
        takes = [self.add(f"y{i}", 1, 0, 1, integer=not divisible) for i in items]
        p.rows += [Row(1, linear({x.name: 1, y.name: 1}, -1)) for x, y in zip(guards, takes)]
        p.rows.append(self.budget(LEADER, guards, cents=True))
        p.rows.append(self.budget(1, takes, cents=not divisible and random.random() < 0.6))
        haul = linear({y.name: random.randint(1, 12) for y in takes})
        self.charge(1, times(-1, haul))
        self.charge(LEADER, haul)
        if self.drawn("not zero-sum", 0.3):
            self.charge(LEADER, self.form(takes, guards))

    def budget(self, owner, items, cents):
        """A knapsack that some of the items fill exactly, or overfill by the least amount."""
        top = 10 ** self.random.choice([3, 5, 7, 7, 8, 9]) if cents else 9
        weights = {v.name: self.random.randint(top // 5, top) for v in items}
        chosen = self.random.sample(list(weights.values()), self.random.randint(1, len(items) - 1))
        return Row(owner, linear(weights, self.random.randint(0, 1) - sum(chosen)), cents=cents)

    def fund(self):
        """The leader draws on a large fund. Its last few units may bar some of the follower's projects."""
        random, p = self.random, self.p
        size = 10 ** random.randint(4, 8)
        self.add(SWEPT, LEADER, 0, size + random.choice([0, 1, 5]))
        projects = [self.add(f"y{j}", 1, 0, 1, integer=True) for j in range(random.randint(1, 3))]
        costs = {y.name: random.randint(1, 9) * size // 10 for y in projects}
        p.rows.append(Row(1, linear({SWEPT: 1} | costs, -size - random.choice(list(costs.values())))))
        self.charge(1, linear({y.name: -random.randint(1, 3) for y in projects}))
        self.charge(LEADER, linear({y.name: random.randint(1, 12) for y in projects}))

    def threshold(self, x):
        """A limit on 2 x, strictly within its bounds."""
        return self.random.randint(1, 2 * min(x.upper, 5) - 1)

    def barrier(self, x):
        """A binary that the follower wants and the leader does not. It is open on one side of a threshold."""
        random = self.random
        owner = random.choice(self.p.followers)
        y = self.add("go", owner, 0, 1, integer=True)
        side = random.choice([-1, 1])
        M = random.choice([10, 10 ** random.randint(2, 7)])
        self.p.rows.append(Row(owner, linear({x.name: 2 * side, y.name: M}, -side * self.threshold(x) - M)))
        self.charge(owner, linear({y.name: -1}))
        self.charge(LEADER, linear({y.name: 20, x.name: 2 * side}))

    def toll(self, x):
        """A good that the follower buys from the leader, up to a price at which it is indifferent."""
        owner = self.random.choice(self.p.followers)
        y = self.add("buy", owner, 0, self.random.randint(3, 9))
        payment = product({(x.name,): 2}, {(y.name,): 1})
        self.charge(owner, payment, linear({y.name: -self.threshold(x)}))
        self.charge(LEADER, times(-1, payment))

    def big_m(self):
        """A row that a binary switches off."""
        random, p = self.random, self.p
        owner = random.choice([LEADER, *p.followers, *p.followers])
        holder = random.choice([LEADER, owner]) if any(v.integer for v in p.owned(owner)) else LEADER
        # If the switch is its own, a follower's row needs none of its other variables.
        needed = p.variables if owner == LEADER else p.owned(owner) + (p.decisions if holder == owner else [])
        body = self.row(owner, needed, p.decisions).body
        switch = self.add("on", holder, 0, 1, integer=True).name
        M = 10 ** random.randint(2, 7)
        relief = random.choice([linear({switch: -M}), linear({switch: M}, -M)])
        p.rows.append(Row(owner, total(body, relief)))
        for payer in sorted({LEADER, holder}):
            self.charge(payer, linear({switch: self.coefficient()}))

    def price(self):
        random, p = self.random, self.p
        random.choice([row for row in p.rows if row.owner != LEADER]).priced = True
        self.add(PRICE, LEADER, *random.choice([(-math.inf, math.inf), (-math.inf, 10), (-20, 20), (0, 2)]))
        weight = self.form(p.decisions) if self.drawn("dual times x", 0.3) else {(): self.coefficient()}
        self.charge(LEADER, product({(PRICE,): 1}, weight))

    def slack(self):
        """A continuous variable that the followers do not see, and that eases a row on y."""
        row = self.row(LEADER, self.p.responses, self.p.decisions)
        slack = self.add("s", LEADER, 0, self.random.choice([2, math.inf])).name
        self.p.rows.append(Row(LEADER, total(row.body, linear({slack: -1})), row.equal))
        self.charge(LEADER, linear({slack: self.random.choice([1, 2, 1000])}))

    def twin(self):
        """A substitute for a follower's variable. The follower sees only their sum, so most responses have a tie."""
        v = self.random.choice(self.p.responses)
        twin = self.add("twin", v.owner, 0, self.random.choice([2, math.inf])).name
        self.anchor[twin] = 0
        both = linear({v.name: 1, twin: 1})
        self.p.objectives[v.owner] = composed(self.p.objectives[v.owner], v.name, both)
        for row in self.p.rows:
            if row.owner == v.owner:
                row.body = composed(row.body, v.name, both)

    def leader_square(self):
        p = self.p
        if not p.pessimistic:
            self.charge(LEADER, self.square(p.variables, []))
        elif self.random.random() < 0.5:
            self.charge(LEADER, self.square(p.decisions, []))
        else:  # the worst response is a convex program only if F is concave in y
            self.charge(LEADER, times(-1, self.square(p.responses, [])))

    def cover(self):
        """A follower's integer with no upper bound, which must reach some other variable."""
        random, p = self.random, self.p
        owner = random.choice(p.followers)
        covered = [v for v in p.decisions + p.owned(owner) if v.upper <= 4]
        n = self.add("n", owner, 0, math.inf, integer=True)
        n.tail = 1
        if covered:
            v = random.choice(covered)
            n.tail = v.upper
            p.rows.append(Row(owner, linear({v.name: 1, n.name: -1})))
        cost = random.choice([{(): 1}, {(): 1}, {}, total(self.form(p.decisions), {(): random.randint(-3, 3)})])
        self.charge(owner, product({(n.name,): 1}, cost))
        self.charge(LEADER, linear({n.name: self.coefficient()}))
