"""Small random linear bilevel problems, their many spellings, and their optima by enumeration."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog


@dataclass
class Linear:
    """min d'z over z = (x, y) with leader rows G z <= e, and y in argmin b'y with C z <= c. Bounds are rows too."""

    nx: int
    d: np.ndarray
    b: np.ndarray
    C: np.ndarray
    c: np.ndarray
    G: np.ndarray
    e: np.ndarray
    integer: bool


def draw(seed, coupling=True, integer=False, bounded=False):
    """Small whole coefficients make most of these degenerate."""
    random = np.random.default_rng(seed)
    nx, ny, m = random.integers(1, 3), random.integers(1, 4), random.integers(1, 4)
    unit, n = np.eye(nx + ny), nx + ny
    capped = [j for j in range(nx, n) if bounded or random.random() < 0.6]
    rows = random.integers(-3, 4, (m, n))
    rows[:, nx] += ~rows[:, nx:].any(axis=1)
    C, c = (
        np.vstack([rows, -unit[nx:], unit[capped]]),
        np.r_[random.integers(-2, 7, m), np.zeros(ny), np.full(len(capped), 4)],
    )
    if random.random() < 0.3:  # an equality
        C, c = np.vstack([C, -C[0]]), np.r_[c, -c[0]]
    limited = list(range(nx)) if bounded or integer or random.random() < 0.6 else []
    extra = random.integers(-2, 3, (int(coupling and random.random() < 0.5), n))
    G, e = (
        np.vstack([-unit[:nx], unit[limited], extra]),
        np.r_[np.zeros(nx), np.full(len(limited), 3), np.full(len(extra), 2)],
    )
    return Linear(nx, random.integers(-3, 4, n), random.integers(-2, 3, ny), C, c, G, e, integer)


def enumerate_optimum(p):
    """The least value over every face on which the follower is optimal: inf if there is none, -inf if unbounded."""
    best, ny = np.inf, len(p.b)
    fixings = itertools.product(range(4), repeat=p.nx) if p.integer else [[None] * p.nx]
    faces = []
    for size in range(ny + 1):
        for active in map(list, itertools.combinations(range(len(p.c)), size)):
            B = p.C[active, p.nx :].T
            u = np.linalg.lstsq(B, -p.b)[0] if size else np.zeros(0)
            if np.allclose(B @ u, -p.b) and np.all(u > 1e-9):
                faces.append(active)
    for x, active in itertools.product(fixings, faces):
        rows = (np.vstack([p.C, p.G]), np.r_[p.c, p.e], p.C[active], p.c[active], [(v, v) for v in (*x, *[None] * ny)])
        if linprog(0 * p.d, *rows).status == 0:
            found = linprog(p.d, *rows)
            best = min(best, found.fun if found.status == 0 else -np.inf)
    return best


def spell(p, seed=None, leader="", follower=""):
    """The model's text, and the map from its F back to d'z. A seed shuffles, flips, scales, shifts and repeats.

    `leader` and `follower` are more terms for the objectives, in {0}, {1} and so on for the variables.
    """
    random, plain, n = np.random.default_rng(seed), seed is None, len(p.d)

    def factor():
        return 1.0 if plain else float(10.0 ** random.integers(-4, 5) * random.choice([-1, 1]))

    shift = np.zeros(n) if plain else random.integers(-50, 50, n) * (random.random(n) < 0.5)
    z = [f"(z{j} - {shift[j]})" for j in range(n)]

    def body(coefficients, first=0):
        return " + ".join(f"{a} * {z[j]}" for j, a in enumerate(coefficients, first) if a) or f"0 * {z[first]}"

    bounds, statements = [[] for _ in range(n)], []
    for level, matrix, limits in ((1, p.G, p.e), (2, p.C, p.c)):
        for row, limit in zip(matrix, limits):
            (j, *others) = np.flatnonzero(row) if row.any() else (0, 0)
            if not others and (j >= p.nx) == (level == 2) and (plain or random.random() < 0.5):
                bounds[j].append(f"{'<=' if row[j] > 0 else '>='} {limit / row[j] + shift[j]}")
                continue
            for slack in [0] if plain else [0, 0, 7][: random.integers(1, 4)]:
                k = factor()
                relation = f"{k} * ({body(row)}) {'<=' if k > 0 else '>='} {k * (limit + slack)}"
                statements.append(f"s.t. r{len(statements)}: {relation} suffix level {level};")
    scale, own = factor(), factor()
    for name, k, text, level in (
        ("F", scale, body(p.d) + leader.format(*z), 1),
        ("f", own, body(p.b, p.nx) + follower.format(*z), 2),
    ):
        statements.append(f"{'minimize' if k > 0 else 'maximize'} {name}: {k} * ({text}) suffix level {level};")
    kinds = ["suffix level 2" if j >= p.nx else "integer" * p.integer for j in range(n)]
    declarations = [f"var z{j} {' '.join(bounds[j])} := {shift[j]} {kinds[j]};" for j in range(n)]
    parts = [declarations, statements] if plain else map(random.permutation, (declarations, statements))
    return "\n".join(itertools.chain(*parts)), lambda value: value / scale
