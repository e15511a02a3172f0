"""A problem as AMPL text, spelled in ways that must not change its answer. Every number is written exactly."""

import math
from dataclasses import dataclass, field, replace
from decimal import Context, Decimal
from fractions import Fraction

from generators.crossed_algebra import linear, names_in, substitute, times, total
from generators.crossed_oracle import LEADER, PRICE, SWEPT, Row

UNITS = [Fraction(text) for text in ("0.001", "0.01", "0.1", "0.3", "0.7", "2.5", "10", "100", "1000", "100000")]


def decimal(number):
    number = Fraction(number)
    return f"{Context(prec=60).divide(Decimal(number.numerator), Decimal(number.denominator)):f}"


def is_decimal(number):
    return Fraction(decimal(number)) == number


@dataclass
class Spelling:
    """A variable of the problem is unit * (the file's variable) - shift. A negative factor turns a row or a sense."""

    rows: list[Row]
    units: dict[str, Fraction] = field(default_factory=dict)
    shifts: dict[str, int] = field(default_factory=dict)
    row_factors: list[Fraction] = field(default_factory=list)
    objective_factors: dict[int, Fraction] = field(default_factory=dict)
    offset: int = 0
    """Added to the leader's objective, before its factor."""
    bounds_in_rows: set[str] = field(default_factory=set)
    features: list[str] = field(default_factory=list)

    def original(self, values):
        """The problem's point, from the file's."""
        return {name: self.units[name] * Fraction(value) - self.shifts[name] for name, value in values.items()}


def draw_spelling(random, p, best):
    s = Spelling(rows=list(p.rows))
    plain = random.random() < 0.2  # a spelling may hide the structure that a method looks for

    def drawn(feature, chance):
        if chosen := not plain and random.random() < chance:
            s.features.append(feature)
        return chosen

    def unit(wanted, least=0):
        return random.choice([u for u in UNITS if u >= least]) if wanted and random.random() < 0.7 else Fraction(1)

    def sign(chance):
        return -1 if random.random() < chance else 1

    if drawn("idle rows", 0.3):
        s.rows += _idle_rows(random, p)
    if drawn("parallel rows", 0.3):
        s.rows += [_parallel_row(random, row) for row in p.rows if not row.priced and random.random() < 0.6]
    random.shuffle(s.rows)
    if drawn("bounds in rows", 0.35):
        s.bounds_in_rows = {v.name for v in p.variables if random.random() < 0.7}

    shift = random.choice([10, 10**3, 10**4, 10**6, 10**7, 10**8, 10**8]) if drawn("shifts", 0.35) else 0
    # The rounding of a decimal coefficient, or of a large one, times a far origin would reach the tolerance.
    scaled = shift <= 10**4 and drawn("units", 0.5)
    heavy = {names[0] for row in p.rows for names, a in row.body.items() if names and abs(a) > 10}
    for v in p.variables:
        movable = v.name not in heavy and v.name != PRICE
        s.units[v.name] = unit(scaled and not v.integer) * sign(0 if plain else 0.1)
        s.shifts[v.name] = shift * sign(0.2) if movable and random.random() < 0.7 else 0

    # Whether a row bars a response is decided to a tolerance in the row's units, which small units would magnify.
    barring = any(v.integer for v in p.responses) and any(v.name == SWEPT and not v.integer for v in p.variables)
    for row in s.rows:
        size = Fraction(1, 100) if row.cents else unit(scaled, least=barring)
        s.row_factors.append(size * sign(0.4))
    s.objective_factors = {owner: unit(scaled) * sign(0.5) for owner in p.objectives}
    if abs(s.objective_factors[LEADER]) > 1 and abs(best) < 1:
        s.offset = 5  # or 1e-6 of max(1, |F|) would ask for far more digits than the rows' tolerance gives
    for row, factor in zip(s.rows, s.row_factors):
        if row.priced:  # the file's dual is the rate of change of the file's objective with the file's limit
            s.units[PRICE] = -factor / s.objective_factors[row.owner]
    return s


def _idle_rows(random, p):
    """Rows that the bounds imply, some with no room to spare."""
    rows = []
    for _ in range(random.randint(1, 2)):
        v = random.choice(p.variables)
        others = [w for w in p.decisions if w is not v and w.bounds()]
        bounds = [random.choice(w.bounds()) for w in [v, *random.sample(others, min(1, len(others)))] if w.bounds()]
        if v.bounds():
            room = random.choice([0, 1, 1000])
            rows.append(Row(random.choice([LEADER, v.owner]), total(*bounds, {(): -room})))
    return rows


def _parallel_row(random, row):
    """A repeat or a looser copy. The leader may repeat a follower's row, since every response meets it."""
    room = 0 if row.equal else random.choice([0, 0, 1, 50])
    return replace(row, owner=random.choice([row.owner, row.owner, LEADER]), body=total(row.body, {(): -room}))


def spell(p, s):
    lines, rows = [], list(zip(s.rows, s.row_factors))
    for v in p.variables:
        attributes = ["integer"] * v.integer
        for bound in v.bounds():
            body = _in_file_variables(bound, s)
            limit = -body.get((), 0) / body[(v.name,)]
            if v.name in s.bounds_in_rows or not is_decimal(limit):
                rows.append((Row(v.owner, bound), 1))
            else:
                attributes.append(f"{'<=' if body[(v.name,)] > 0 else '>='} {decimal(limit)}")
        if v.integer and sorted(attributes) == ["<= 1", ">= 0", "integer"]:
            attributes = ["binary"]
        suffixes = " suffix multiplier 1" if v.name == PRICE else _owner(p, v.owner)
        lines.append(f"var {v.name} {', '.join(attributes)}".rstrip() + f"{suffixes};")
    for owner, factor in s.objective_factors.items():
        objective = times(factor, total(p.objectives[owner], {(): s.offset * (owner == LEADER)}))
        name = "F" if owner == LEADER else f"f{owner}"
        lines.append(
            f"{'minimize' if factor > 0 else 'maximize'} {name}: {_objective(objective, s)}{_owner(p, owner)};"
        )
    for i, (row, factor) in enumerate(rows):
        body = _in_file_variables(times(factor, row.body), s)
        limit = -body.pop((), 0)
        relation = "=" if row.equal else "<=" if factor > 0 else ">="
        suffixes = _owner(p, row.owner) + " suffix multiplier 1" * row.priced
        lines.append(f"s.t. r{i}: {_sum(body, str)} {relation} {_number(limit)}{suffixes};")
    return "\n".join(lines)


def _owner(p, owner):
    if owner == LEADER:
        return ""
    return " suffix level 2" + f" suffix follower {owner}" * (len(p.followers) > 1)


def _in_file_variables(body, s):
    """Of a linear body."""
    names = names_in(body)
    constant = substitute(body, {name: -s.shifts[name] for name in names}).get((), 0)
    return linear({name: body[(name,)] * s.units[name] for name in names}, constant)


def _objective(objective, s):
    """Products keep their shifts in brackets, since doubles could not hold the expanded form."""

    def shifted(name):
        origin = s.shifts[name] / s.units[name]
        return f"({name} {'-' if origin > 0 else '+'} {_number(abs(origin))})" if origin else name

    products = {names: a * math.prod(s.units[n] for n in names) for names, a in objective.items() if len(names) == 2}
    rest = _in_file_variables({names: a for names, a in objective.items() if len(names) < 2}, s)
    parts = [_sum(terms, spelled) for terms, spelled in ((products, shifted), (rest, str)) if terms]
    return " + ".join(parts).replace("+ -", "- ") or "0"


def _sum(polynomial, spelled):
    terms = (" * ".join([_number(a), *map(spelled, names)]) for names, a in polynomial.items())
    return " + ".join(terms).replace("+ -", "- ")


def _number(number):
    """A quotient where no decimal is exact, as for the dual of a row in units of 0.3."""
    return decimal(number) if is_decimal(number) else f"({number.numerator} / {number.denominator})"
