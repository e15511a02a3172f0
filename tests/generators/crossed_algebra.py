"""Exact polynomials and convex quadratic programs, whose data may depend on one parameter.

A polynomial is a dict from a sorted tuple of names to a coefficient: {("x", "y"): 2, (): -1} is 2 x y - 1.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction


def linear(coefficients, constant=0):
    return total({(name,): a for name, a in coefficients.items()}, {(): constant})


def total(*polynomials):
    terms = {}
    for polynomial in polynomials:
        for names, a in polynomial.items():
            terms[names] = terms.get(names, 0) + a
    return {names: a for names, a in terms.items() if a != 0}


def times(factor, polynomial):
    return {names: factor * a for names, a in polynomial.items()}


def product(p, q):
    return total(*({tuple(sorted(left + right)): a * b} for left, a in p.items() for right, b in q.items()))


def composed(polynomial, name, inner):
    """With the inner polynomial in place of the name."""
    terms = []
    for names, a in polynomial.items():
        factors = (inner if other == name else {(other,): 1} for other in names)
        terms.append(functools.reduce(product, factors, {(): a}))
    return total(*terms)


def names_in(polynomial):
    return sorted({name for names in polynomial for name in names})


def substitute(polynomial, values):
    terms = {}
    for names, a in polynomial.items():
        rest = tuple(name for name in names if name not in values)
        terms[rest] = terms.get(rest, 0) + math.prod((values[name] for name in names if name in values), start=a)
    return terms


def value_at(polynomial, values):
    return substitute(polynomial, values).get((), 0)


def derivative(polynomial, name):
    terms = {}
    for names, a in polynomial.items():
        if name in names:
            rest = list(names)
            rest.remove(name)
            terms[tuple(rest)] = a * names.count(name)
    return terms


class Inexact(Exception):
    """The answer turns on an irrational number, or on a tangency that any tolerance would widen."""


@dataclass
class Reach:
    """How long a step can be before some comparison made so far would come out otherwise."""

    step: Fraction | float = math.inf


@functools.total_ordering
class Germ:
    """A polynomial in a small step e > 0, by rising powers. Each comparison shortens the reach to its next root.

    So a calculation on germs gives a result that holds for every step within the reach, as in Megiddo's parametric
    search.
    """

    def __init__(self, coefficients, reach):
        self.coefficients = list(coefficients)
        self.reach = reach

    def __add__(self, other):
        pairs = itertools.zip_longest(self.coefficients, coefficients_of(other), fillvalue=0)
        return Germ((a + b for a, b in pairs), self.reach)

    def __mul__(self, other):
        factors = coefficients_of(other)
        result = [0] * (len(self.coefficients) + len(factors) - 1)
        for (i, a), (j, b) in itertools.product(enumerate(self.coefficients), enumerate(factors)):
            result[i + j] += a * b
        return Germ(result, self.reach)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self):
        return Germ((-a for a in self.coefficients), self.reach)

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __eq__(self, other):
        return self._compare(other) == 0

    def __lt__(self, other):
        return self._compare(other) < 0

    def _compare(self, other):
        """A number with the sign of self - other. Only an infinity is ever a float."""
        if isinstance(other, float):
            return -other
        c, b, a = quadratic_of(self - other)
        for root in _positive_roots(c, b, a):
            self.reach.step = min(self.reach.step, root)
        return c or b or a


def coefficients_of(number):
    return number.coefficients if isinstance(number, Germ) else [number]


def quadratic_of(number):
    """The constant, linear and quadratic coefficients."""
    padded = [*coefficients_of(number), 0, 0]
    assert not any(padded[3:])
    return [Fraction(a) for a in padded[:3]]


def _positive_roots(c, b, a):
    if min(c, b, a) >= 0 or max(c, b, a) <= 0:
        return []
    if a == 0:
        return [-c / b]
    discriminant = b * b - 4 * a * c
    if discriminant < 0:
        return []
    radical = Fraction(math.isqrt(discriminant.numerator), math.isqrt(discriminant.denominator))
    if radical == 0 or radical**2 != discriminant:
        raise Inexact
    roots = (-b - radical) / (2 * a), (-b + radical) / (2 * a)
    return [root for root in roots if root > 0]


def lemke(M, q):
    """As `rational.lemke`, but q may hold germs of degree one. Their two coefficients lead the lexicographic rule."""
    n = len(q)
    assert all(a == int(a) for line in M for a in line)
    if all(entry >= 0 for entry in q):
        return [0] * n
    reach = next((entry.reach for entry in q if isinstance(entry, Germ)), None)
    data = [quadratic_of(entry)[:2] for entry in q]
    scale = math.lcm(*(a.denominator for pair in data for a in pair))
    table = [
        [*(int(i == j) for j in range(n)), *(-int(a) for a in M[i]), -1, *(int(a * scale) for a in data[i])]
        for i in range(n)
    ]
    basis, ray, divisor = _complementary_pivots(table)
    # The path is of no account. Only the comparisons that certify its end need shorten the reach.
    if ray:
        assert sum(weight * q[column - n] for column, weight in ray.items() if n <= column < 2 * n) < 0
        return None
    found = {}
    for column, line in zip(basis, table):
        value, slope = (Fraction(a, divisor * scale) for a in line[-2:])
        found[column] = Germ([value, slope], reach) if slope else value
        assert found[column] >= 0
    return [found.get(n + j, 0) for j in range(n)]


def _complementary_pivots(table):
    """The last basis, the ray if the path ends in one, and the divisor that keeps the table in integers."""
    n = len(table)
    order = [-2, -1, *range(n)]
    basis, divisor = list(range(n)), 1
    entering = artificial = 2 * n
    row = min(range(n), key=lambda i: [table[i][j] for j in order])
    while True:
        if table[row][entering] < 0:
            table[row] = [-a for a in table[row]]
        kept, pivot = table[row], table[row][entering]
        for i, line in enumerate(table):
            if i != row:
                factor = line[entering]
                table[i] = [(a * pivot - factor * b) // divisor for a, b in zip(line, kept)]
        divisor = pivot
        basis[row], leaving = entering, basis[row]
        if leaving == artificial:
            return basis, None, divisor
        entering = (leaving + n) % (2 * n)
        rows = [i for i in range(n) if table[i][entering] > 0]
        if not rows:
            return basis, {entering: divisor} | {j: -line[entering] for j, line in zip(basis, table)}, divisor
        for column in order:
            ratios = {i: Fraction(table[i][column], table[i][entering]) for i in rows}
            least = min(ratios.values())
            rows = [i for i in rows if ratios[i] == least]
            if len(rows) == 1:
                break
        row = rows[0]


@dataclass
class Solution:
    value: object
    """inf if there is no point, and -inf if there is no limit."""
    point: dict = field(default_factory=dict)
    binding: list = field(default_factory=list)
    """The rows with a positive multiplier."""


def is_broken(rows):
    """Whether some row with no variable left is above zero."""
    return any(row.get((), 0) > 0 for row in rows if not any(row))


def minimise(objective, rows):
    """A convex quadratic over free variables, with each row at most zero. The Hessian and the normals are whole."""
    if is_broken(rows):
        return Solution(math.inf)
    rows = [row for row in rows if names_in(row)]
    names = sorted({name for polynomial in (objective, *rows) for name in names_in(polynomial)})
    columns = [(name, sign) for name in names for sign in (1, -1)]  # a free variable is a difference of two
    slopes = {name: derivative(objective, name) for name in names}
    A = [[sign * row.get((name,), 0) for name, sign in columns] for row in rows]
    M = [
        [sign * way * slopes[name].get((other,), 0) for other, way in columns] + [line[j] for line in A]
        for j, (name, sign) in enumerate(columns)
    ]
    M += [[-a for a in line] + [0] * len(rows) for line in A]
    q = [sign * slopes[name].get((), 0) for name, sign in columns] + [-row.get((), 0) for row in rows]
    v = lemke(M, q)
    if v is None:
        feasible = objective and minimise({}, rows).value == 0
        return Solution(-math.inf if feasible else math.inf)
    point = {name: v[2 * j] - v[2 * j + 1] for j, name in enumerate(names)}
    binding = [row for row, multiplier in zip(rows, v[len(columns) :]) if multiplier > 0]
    return Solution(value_at(objective, point), point, binding)
