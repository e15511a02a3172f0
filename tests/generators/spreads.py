"""Seeded problems with known answers, written in wild units and beside huge penalties.

`scripts/stress.py` runs thousands of them.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from generators.rational import Exact, optimum, whole

KINDS = ("linear", "quadratic", "pricing", "integer")
UTILITIES = ("log", "power", "exponential")
TWISTS = ("units", "penalty", "both")


def draw(random, kind):
    """Small whole coefficients make most of these degenerate."""
    nx, ny, m = random.integers(1, 3), random.integers(1, 4), random.integers(1, 3)
    n, unit, prices = nx + ny, np.eye(nx + ny), kind == "pricing"
    C, c = random.integers(-3, 4, (m, n)), random.integers(-2, 7, m)
    C[:, nx] += ~C[:, nx:].any(axis=1)
    C[:, :nx] *= not prices
    if random.random() < 0.2:
        C, c = np.vstack([C, -C[0]]), np.r_[c, -c[0]]
    capped = [j for j in range(nx, n) if random.random() < 0.7]
    limited = list(range(nx)) if kind == "integer" or random.random() < 0.8 else []
    coupling = random.integers(-2, 3, (int(random.random() < 0.4), n))
    R, Q = np.zeros((2, n, n))
    if kind == "quadratic":
        leader, follower = random.integers(-1, 3, (2, 2, n)) * (random.random((2, 2, 1)) < 0.7)
        R, Q = 2 * leader.T @ leader, 2 * follower.T @ follower
    if prices:
        Q[nx:, :nx] = random.integers(0, 3, (ny, nx))
        Q += Q.T
    d, b = random.integers(-3, 4, n), np.r_[np.zeros(nx), random.integers(-6 if prices else -3, 3, ny)]
    G, e = np.vstack([unit[limited], coupling]), np.r_[np.full(len(limited), 3), np.full(len(coupling), 2)]
    C, c = np.vstack([C, unit[capped]]), np.r_[c, np.full(len(capped), 4)]
    return Exact(nx, *map(whole, (d, R, G, e, b, Q, C, c)), integer=kind == "integer", prices=prices)


def with_shortage(p, random, level, penalty):
    """One more variable, the last of y or the first of x, that eases a row at a huge cost."""
    at = len(p.d) if level == 2 else 0

    def grown(array, *axes):
        for axis in axes:
            array = np.insert(array, at, 0, axis=axis)
        return array

    p = replace(p, d=grown(p.d, 0), b=grown(p.b, 0), R=grown(p.R, 0, 1), Q=grown(p.Q, 0, 1), G=grown(p.G, 1))
    p = replace(p, C=grown(p.C, 1), nx=p.nx + (level == 1))
    cost, rows = (p.b, p.C) if level == 2 else (p.d, p.G)
    cost[at] = penalty
    if len(rows):
        rows[random.integers(len(rows)), at] = -1
    return p


def idle_terms(random, level, penalty, unit):
    """Declarations and rows, and a term that is zero at every optimum."""
    mark, v, s = f"suffix level {level}", f"(v{level} / {unit()!r})", f"(s{level} / {unit()!r})"
    lines = [f"var v{level} >= 0 {mark}; var s{level} >= 0 {mark};"]
    form = random.integers(4)
    if form == 0:
        return [*lines, f"s.t. soft{level}: {v} + {s} >= 1 {mark};"], f"{v} - 1 + {penalty} * {s}"
    if form == 1:
        return [*lines, f"s.t. soft{level}: {v} - {s} <= 8 {mark};"], f"{v} + {penalty} * {s}"
    if form == 2:
        return [
            *lines,
            f"s.t. soft{level}: {v} + {s} = 2 {mark}; s.t. top{level}: {v} <= 2 {mark};",
        ], f"{penalty} * {s}"
    return lines, f"{penalty} * {s}"


def twisted(seed, kind, twist):
    """An AMPL model and its exact optimum."""
    random = np.random.default_rng([seed, KINDS.index(kind), TWISTS.index(twist)])
    p, lines, extra = draw(random, kind), [], {1: "0", 2: "0"}

    def unit():
        exponent = random.uniform(-3, 6) if seed % 2 else random.integers(-3, 7)
        return 1.0 if twist == "penalty" else float(10.0**exponent)

    for level in [] if twist == "units" else [[1], [2], [1, 2]][random.integers(3)]:
        penalty = 10 ** int(random.integers(4, 11))
        if random.random() < 0.5 and not (level == 1 and p.integer):
            p = with_shortage(p, random, level, penalty)
        else:
            declared, extra[level] = idle_terms(random, level, penalty, unit)
            lines += declared
    n = len(p.d)
    units = [1.0 if p.integer and j < p.nx else unit() for j in range(n)]

    def linear(row):
        return " + ".join(f"{a / units[j]!r} * z{j}" for j, a in enumerate(row) if a) or "0 * z0"

    def quadratic(matrix):
        pairs = itertools.combinations_with_replacement(range(n), 2)
        weights = {(i, j): matrix[i, j] / (1 + (i == j)) / units[i] / units[j] for i, j in pairs if matrix[i, j]}
        return "".join(f" + {weight!r} * z{i} * z{j}" for (i, j), weight in weights.items())

    lines += [f"var z{j} >= 0 {'suffix level 2' if j >= p.nx else 'integer' if p.integer else ''};" for j in range(n)]
    for level, matrix, limits in ((1, p.G, p.e), (2, p.C, p.c)):
        for i, (row, limit) in enumerate(zip(matrix, limits)):
            lines.append(f"s.t. r{level}_{i}: {linear(row)} <= {limit} suffix level {level};")
    lines.append(f"minimize F: {linear(p.d)}{quadratic(p.R - p.Q if p.prices else p.R)} + {extra[1]};")
    lines.append(f"minimize f: {linear(p.b)}{quadratic(p.Q)} + {extra[2]} suffix level 2;")
    return "\n".join(lines), float(optimum(p))


def fault(result, best):
    """What is false in the result, if anything."""
    margin = 1e-6 * max(1, abs(best)) if math.isfinite(best) else 0
    value, code = result.leader_objective, result.code
    if (code == 200 and best < math.inf) or (code in (300, 301) and best > -math.inf):
        return f"code {code}, though the optimum is {best}"
    if value is not None and (value < best - 10 * margin or (code == 0 and value > best + margin)):
        return f"F = {value} with code {code}, though the optimum is {best}"
    if result.bound is not None and result.bound > best + margin:
        return f"the bound is {result.bound}, though the optimum is {best}"
    return ""


def consumer(seed, utility, twist):
    """A model of a subsidised consumer, the exact response at each subsidy t, and the best F, which is at t = 0.5."""
    random = np.random.default_rng([seed, UTILITIES.index(utility), TWISTS.index(twist)])
    count = int(random.integers(2, 5))
    wealth = float(10 ** random.uniform(0, 6))
    weights, prices = random.uniform(0.5, 2, (2, count))
    units = np.ones(count) if twist == "penalty" else 10 ** random.uniform(-3, 6, count)
    goods = [f"(c{j} / {float(units[j])!r})" for j in range(count)]
    gamma, rate = float(random.choice([0.3, 0.5, 2, 3, 5])), float(random.uniform(10, 30) * count / wealth)
    shape = {
        "log": "log({})",
        "power": f"{{}}^{1 - gamma} / {1 - gamma}",
        "exponential": f"(1 - exp(-{rate!r} * {{}}))",
    }

    def response(t):
        budget = wealth * (1 + t)
        if utility == "exponential":
            offsets = np.log(weights / prices) / rate
            return (offsets + (budget - prices @ offsets) / prices.sum()) * units
        shares = (weights / prices) ** (1 if utility == "log" else 1 / gamma)
        return budget * shares / (prices @ shares) * units

    lines, extra = [], {1: "0", 2: "0"}
    for level in [] if twist == "units" else [[1], [2], [1, 2]][random.integers(3)]:
        declared, extra[level] = idle_terms(random, level, 10 ** int(random.integers(4, 11)), lambda: 1.0)
        lines += declared
    floor = random.choice([0, 1e-4 * wealth])
    lines += [
        "var t >= 0, <= 0.5;",
        *(f"var c{j} >= {float(floor * units[j])!r} suffix level 2;" for j in range(count)),
    ]
    happiness = " + ".join(f"{float(w)!r} * {shape[utility].format(good)}" for w, good in zip(weights, goods))
    spending = " + ".join(f"{float(price)!r} * {good}" for price, good in zip(prices, goods))
    growth = float((response(1) - response(0))[0] / units[0])
    lines += [
        f"minimize F: {growth / 2!r} * t - {goods[0]} + {extra[1]};",
        f"maximize f: {happiness} - ({extra[2]}) suffix level 2;",
        f"s.t. budget: {spending} <= {wealth!r} * (1 + t) suffix level 2;",
    ]
    return "\n".join(lines), response, float(growth / 4 - response(0.5)[0] / units[0])


def consumer_fault(result, response, best):
    if not result.values:
        return f"code {result.code}, though there is a solution" if result.code in (200, 300, 301) else ""
    exact = response(result.values["t"])
    chosen = np.array([result.values[f"c{j}"] for j in range(len(exact))])
    if result.verified.follower == "proved" and not np.allclose(chosen, exact, rtol=1e-5, atol=0):
        return f"the follower is called optimal at {chosen}, though its reply is {exact}"
    if result.code < 100 and abs(result.leader_objective - best) > 1e-5 * max(1, abs(best)):
        return f"F = {result.leader_objective} with code {result.code}, though the only local optimum is {best}"
    return ""
