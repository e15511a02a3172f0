"""Functions that must be known to be convex, near misses that must not, and random ones against sampling."""

import os
import random

import numpy as np
import pytest
from support import problem_of

from bilevel_nl._io.expansion import expand
from bilevel_nl._model.algebra.recognition import Recognition, Skeleton
from bilevel_nl._model.algebra.shapes import CONCAVE, CONVEX

# The follower has the first six. u and v are free in sign, and r is an exponent.
RANGES = {"a": (0, 4), "b": (0, 3), "c": (0.5, 2), "u": (-2, 3), "v": (-3, 1), "n": (-3, -0.5)}
RANGES |= {"x": (1, 3), "r": (0.2, 0.7), "e": (-1, 1)}
LOWER, UPPER = np.array(list(RANGES.values()), dtype=float).T
Y = 6
BETWEEN = 0.47  # the midpoint of a symmetric chord can be the zero of a denominator

CONVEX_FUNCTIONS = """
    sqrt(u^2 + v^2); (u*u + 2*v*v + 1)^0.5; x * sqrt(x * (u - e)^2 + (u + v)^2 / x + r); sqrt(u^2 + u*v + v^2)
    sqrt(u^2 - 2*u + 2); sqrt(u^2 - 2*u*e + e^2 + v^2); sqrt(u*(u + v) + v*v + x); sqrt((2*u - 2) * (u - 1) + v^2)
    (abs(u)^3 + abs(v - e)^3)^(1/3); (u^4 + v^4)^0.25; (a^1.5 + b^1.5)^(1/1.5); (u^2 + v^2)^0.75; (u^2 + 1)^1.5
    sqrt(max(u, 0)^2 + exp(v)^2); sqrt(1 + exp(u)); (abs(u)^(1 + x) + abs(v)^(1 + x))^(1 / (1 + x)); abs(u)^x
    exp(sqrt(u^2 + v^2)); max(sqrt(u^2 + v^2) - 1, 0)^2; (u^2 + u*v + v^2)^2; exp(u^2 - u*v + v^2 - u)
    1 / (a * b); a^-0.3 * b^-2 / c; x / sqrt(a * b); 1 / (n * (n - a)); a^-r * b^(r - 1); a^3 / (b * c); a * sqrt(a)
    (2 * a^3 + x * b^3)^(2/3); 1 / (a^0.5 + b^0.5); log(a^-2 + b^-2); a * a * a; u * 3 * u * u * u
    log(exp(u) + exp(v)); x * log(r * exp(u / x) + 2 * exp((v - e) / x)); log(1 + exp(-e * u)); log10(10^u + 2^v)
    log(1 + exp(u^2)); -log(1 / (1 + exp(-u))); -log(exp(u) / (exp(u) + exp(v))); log(cosh(u)); log(exp(u) + 1 / a)
    a * log(a); log(a) * x * a; a * log(a / x); a * log(a / b); a * (log(a) - 1); a * (log(a) - log(b))
    a * log(a) - a * log(b); (4 - a) * log(4 - a); (0.3*a + 0.1) * log(3*a + 1); (a / x) * log(a / x); u * log(u)
    a * log(a / (a + b)); a * log(a + 1e-9); a * (e + log(a) / x); (a + b) * log(a + b); u * log(u / c); n * -log(-n)
    a * log10(a); a * log(2 * a / sqrt(b)); c * exp(u / c); c * log(exp(u / c) + exp(v / c)); a * exp(a)
    u^2 / a; u * u / a; u / a * u; (u^2 + (v - e)^2 + 1) / (a + x); u^2 / sqrt(a); (u^2 + u*v + v^2) / (5 - a)
    c * (u / c)^2; (u^2 + 3 * a) / a; -u^2 / n; a / (5 - a); x * a / (x + 4 - a); -a / (a - 5); (a / (5 - a))^2
    (a + b) / (8 - a - b); a^2 / (5 - a); a * (1 + 0.15 * (a / x)^4); a * (1 + (a / x)^0.5); a * (2 + 1 / (5 - a))
"""
CONCAVE_FUNCTIONS = """
    a^0.6 * b^0.25; (a / 3)^0.6 * x * (b / x)^0.4; a^0.1 * b^0.2 * c^0.7; sqrt(a * b); (a * b * c)^(1/3)
    sqrt(u) * sqrt(v + 1); (a^2 * b)^(1/3); sqrt(a * (4 - a)); a^r * b^0.3; a^r * b^(1 - r); log(a^2 * b^3)
    log(a * b); sqrt(log(1 + a) * min(b, c)); exp(0.3 * log(a) + 0.7 * log(b)); sqrt(n * (n - a)); -1 / (a * b)
    (a^0.5 + b^0.5)^2; (0.3 * a^0.4 + x * b^0.4)^(0.9 / 0.4); (r * a^-2 + (1 - r) * b^-2)^(-1/2); 1 / (1/a + 1/b)
    (a^r + 2 * b^r)^(1 / r); (a^-x + b^-x)^(-0.8 / x); (a^(1 - 1 / x) + b^(1 - 1 / x))^(1 / (1 - 1 / x))
    ((a^0.5 + b^0.5)^-2 + c^-1)^-1; (a^0.5 + b^0.5) * c^0.5; log(a^-1 + b^-1) * -2; min(sqrt(a * b), c)^0.5
    a / (a + 1); a / (a + x + r); 5 * x * a / (x * a + r); (a + 1) / (a + 2); sqrt(a) / (sqrt(a) + x); a^r / (a^r + x)
    sqrt(a / (a + 1)); log(a / (a + 1)); log(a) - log(a + 1); a * log(1 + b / a); a * log(b / a); 1 - x / (a + x)
"""
NEAR_MISSES = """
    sqrt(u^2 - v^2); sqrt(u^2 + v^2 - 1); sqrt(u^2 + 3*u*v + v^2); sqrt(u^2 + a); (u^2 + v^2)^0.49; (u^3 + v^3)^(1/3)
    sqrt(u^2 + e * v^2); sqrt((u^2 - 1)^2 + v^2); sqrt(u^2 - 2*u + 0.99); sqrt(u^2 + e); log(1 + u^2)
    a^0.6 * b^0.41; a * b; sqrt(u * v); a^0.5 * b^-0.2; a^r * b^0.4; a^r * b^(1.1 - r); log(u * v)
    (a * b * c)^0.34; a^2 / b^1.1; 1 / (u * c); e * sqrt(a * b); sqrt(a * exp(b)); a^e * b^0.1; a^(r + 0.5)
    (a^0.5 + b^0.5)^2.1; (a^-2 + b^-2)^-0.6; (a^0.5 - b^0.5)^2 * c; (a^0.5 + b^0.6)^2; (a^r + b^r)^(1.1 / r)
    (a^x + b^x)^(0.9 / x); (a^(2 * r) + b^(2 * r))^(0.5 / r); (a^r + e * b^r)^(1 / r); (a^r + b^r - 1)^(1 / r)
    log(exp(u) + exp(v) - 1); log(exp(u) + a); log(exp(-u^2) + 1); log(exp(u) + e * exp(v)); 1 / (1 + exp(u))
    a * log(b); a * log(a * b); u * log(u^2); u * log(u / v); a * log(a) - 2 * a * log(b); (a + 1) * log(a)
    e * a * log(a); a * log(a / b^2); u * log(a); a * log(a)^2; v * exp(v); u * exp(v / u); a^2 * log(a)
    u^2 / v; u^2 / a^2; u^3 / a; (u^2 - 1) / a; (u^2 + v) / a; a / b; a / (a + b); a / (2 - a); a / (a + e)
    (a + x) / (a + 2); a^2 / (a^2 + 1); u / (u + 1); (a / (a + 1))^2; u * u * u; u * abs(u); u^2 / (1 + a^2)
    sqrt(u^2 - 1)^2; sqrt(u^2 - 1) * sqrt(u^2 - 1); exp(log(u^2 - 1)); u^2 + log(u^2 - 1) - log(2 * u^2 - 2)
"""


def listed(table):
    return [text.strip() for line in table.strip().splitlines() for text in line.split(";")]


@pytest.fixture(scope="module")
def shapes_of(tmp_path_factory):
    """The shapes of some expressions, for all values of the leader's variables or on a given box."""

    def shapes(texts, lower=LOWER, upper=UPPER):
        path = tmp_path_factory.mktemp("shapes") / "model.mod"
        variables = "".join(f"var {name};" for name in RANGES)
        every_variable = f"minimize F: {' + '.join(RANGES)};"
        path.write_text(variables + every_variable + "".join(f"g{k}: {text} <= 0;" for k, text in enumerate(texts)))
        problem = problem_of(path)
        order = [list(RANGES).index(name) for name in problem.names[0]]
        y = {column for column, place in enumerate(order) if place < Y}
        expansions = [expand(problem.graph, row.node) for row in problem.rows]
        skeleton = Skeleton(problem.graph, [node for expansion in expansions for node, _ in expansion.terms])
        recognition = Recognition(skeleton, y, lower[order].tolist(), upper[order].tolist())
        return {text: recognition.shape_of_all(expansion) for text, expansion in zip(texts, expansions, strict=True)}

    return shapes


def values(text, points):
    functions = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "abs", "cosh")}
    functions |= {"min": np.minimum, "max": np.maximum}
    with np.errstate(all="ignore"):
        return eval(text.replace("^", "**"), functions | dict(zip(RANGES, points.T))) + np.zeros(len(points))


def chords(lower=LOWER, upper=UPPER, count=600):
    """Two ends and a point between, with one x. Short chords sample the Hessian, and some end next to bounds."""
    rng = np.random.default_rng(0)
    margin = 1e-9 * rng.uniform(0.5, 1, len(lower))  # so that nothing is divided by zero
    shares = np.clip(rng.uniform(-0.1, 1.1, (2, count, len(lower))), margin, 1 - margin)
    start, end = lower + (upper - lower) * shares
    step = (end - start) * rng.choice([1, 1, 0.02], (count, 1)) * (rng.random(start.shape) < 0.8)
    step[:, Y:] = 0
    return start, start + BETWEEN * step, start + step


def is_refuted(text, sign, points):
    """Whether sign * text is above a chord, or undefined between two points at which it is defined."""
    start, middle, end = (sign * values(text, at) for at in points)
    with np.errstate(all="ignore"):
        margin = 1e-7 * (1 + np.abs(start) + np.abs(end))
        return bool(np.any(np.isfinite(start + end) & ~(middle <= start + BETWEEN * (end - start) + margin)))


@pytest.mark.parametrize(
    ("table", "curvature", "sign"),
    [(CONVEX_FUNCTIONS, CONVEX, 1), (CONCAVE_FUNCTIONS, CONCAVE, -1)],
    ids=["convex", "concave"],
)
def test_known_functions(shapes_of, table, curvature, sign):
    shapes = shapes_of(listed(table))
    assert [text for text, shape in shapes.items() if shape.curvature != curvature] == []
    points = chords()
    assert [text for text in shapes if is_refuted(text, sign, points)] == []


def test_near_misses(shapes_of):
    shapes = shapes_of(listed(NEAR_MISSES))
    assert [text for text, shape in shapes.items() if shape.curvature] == []
    points = chords(count=6000)
    assert [text for text in shapes if not (is_refuted(text, 1, points) and is_refuted(text, -1, points))] == []


def test_near_misses_that_fail_only_at_special_values(shapes_of):
    """At a = 0 the root is also defined for u < 0, and at x = 3 the power is."""
    assert not any(shape.curvature for shape in shapes_of(["sqrt(a * u)", "u^x"]).values())


def random_expression(rng, depth, pool):
    """Earlier parts come back often, since most identities need one part twice."""
    if pool and rng.random() < 0.25:
        return rng.choice(pool)
    if depth == 0:
        return rng.choice([*"aaabbcuuvnxre", "(a + 1)", "(4 - a)", "(a + b)", "(u - e)", "(x * a + r)", "(2 * c - 1)"])
    p, q = (random_expression(rng, rng.randrange(depth), pool) for _ in range(2))
    k = rng.choice(["0.5", "2", "-1", "x", "r", "e", "1"])
    m, n = (
        rng.choice(["2", "3", "-1", "-2", "0.5", "0.3", "1.5", "-0.5", "r", "(1 - r)", "x", "-x"]) for _ in range(2)
    )
    forms = [
        *(f"{p} {operator} {q}" for operator in "++-**//"),
        *(f"{name}({p})" for name in ("sqrt", "log", "exp", "abs", "cosh", "-")),
        *(f"{k} * {p}", f"{p} + {k}", f"{p}^{m}", f"{p}^{m} * {q}^{n}", f"max({p}, {q})", f"min({p}, {q})"),
        *(f"({p}^{m} + {k} * {q}^{m})^({n} / {m})", f"({p}^{m} + {q}^{m})^(1 / {m})"),
        f"log(exp({p}) + {k} * exp({q}))",
        *(f"{p} * log({p} / {q})", f"{p} * log({p}) - {k} * {p} * log({q})", f"{p} / ({p} + {k})", f"{p}^2 / {q}"),
        *(f"{p}^2 + {k} * {p} * {q} + {q}^2", f"log({p}) + {k} * log({q})", f"{p} * ({k} + {q} / {p})^{m}"),
    ]  # fmt: skip
    pool.append(f"({rng.choice(forms)})")
    return pool[-1]


@pytest.mark.parametrize("seed", range(2 + int(os.environ.get("EXAMPLES", 0)) // 20))
def test_random_expressions_have_the_shapes_that_they_are_given(shapes_of, seed):
    rng = random.Random(seed)
    lower, upper = LOWER.copy(), UPPER.copy()
    if seed % 2:  # at one x
        lower[Y:] = upper[Y:] = [rng.choice([1, 2, 2.5]), rng.choice([0.5, 0.3]), rng.choice([-1, 0, 0.5])]
    texts = [random_expression(rng, rng.randint(1, 3), []) for _ in range(400)]
    shapes = shapes_of(texts, lower, upper)
    points = chords(lower, upper)
    assert sum(shape.curvature in (CONVEX, CONCAVE) for shape in shapes.values()) > 50
    for curvature, sign in ((CONVEX, 1), (CONCAVE, -1)):
        assert [
            text for text, shape in shapes.items() if shape.curvature & curvature and is_refuted(text, sign, points)
        ] == []
