"""Seeded functions of one or two variables, composed of every operator that SCIP is given, against a grid.

No bound that the rule of trust lets pass may exceed the least value on the grid.
"""

import random

import casadi as ca
import numpy as np

from bilevel_nl._backends.library_trust.expressions import UnsuitedToScip
from bilevel_nl._backends.trees.spatial import GlobalProgram
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import indices

RANGES = [(0, 1), (0, 10), (-5, 5), (1, 100), (0, 200), (-100, 100), (0.001, 0.01), (20, 40), (-30, -1), (7, 14)]
# Each function takes NumPy or CasADi first.
BINARY = [*[lambda _, a, b: a * b] * 2, lambda _, a, b: a + b, lambda _, a, b: a / b, lambda by, a, b: by.fmax(a, b)]


class Grid:
    def __init__(self, chance):
        self.chance = chance
        count = chance.choice([1, 1, 2])
        self.lower, self.upper = np.array([chance.choice(RANGES) for _ in range(count)], dtype=float).T
        self.integers = [j for j in range(count) if self.upper[j] - self.lower[j] > 5 and chance.random() < 0.25]
        axes = [np.linspace(low, high, 4001 if count == 1 else 71) for low, high in zip(self.lower, self.upper)]
        for j in self.integers:
            axes[j] = np.unique(np.round(axes[j]))
        self.points = [axis.ravel() for axis in np.meshgrid(*axes)]
        self.z = ca.SX.sym("z", count)

    def term(self, depth):
        """An expression and its values, which are of a size near one."""
        chance = self.chance
        if depth == 0:
            j = chance.randrange(len(self.points))
            variable = self.z[j], self.points[j]
            return chance.choice([variable, self.near_one(*variable)])
        while True:
            parts = [self.term(depth - 1)]
            if chance.random() < 0.5:
                parts.append(self.term(chance.randrange(depth)))
                function = chance.choice(BINARY)
            else:
                function = self.unary()
            values = function(np, *(part[1] for part in parts))
            if np.isfinite(values).all() and 1e-9 * np.abs(values).max() < np.ptp(values) < 1e12:
                return self.near_one(function(ca, *(part[0] for part in parts)), values)

    def unary(self):
        chance = self.chance
        power = chance.choice([3, 4, 5, -1, -2, 0.5, 1.5, -0.5, 0.3])
        rate, frequency = chance.choice([1, -1, 5, -5, -20, 0.2]), chance.choice([0.3, 1, 3, 8])
        return chance.choice(
            [
                lambda _, a: a**2,
                lambda _, a: a**power,
                lambda by, a: by.exp(rate * a),
                lambda by, a: by.log(a),
                lambda by, a: by.fabs(a),
                lambda by, a: by.sin(frequency * a),
                lambda by, a: by.cos(frequency * a),
            ]
        )

    def near_one(self, expression, values):
        size = float(f"{np.abs(values).max():.1g}")
        shift = self.chance.choice([0, -1.6, *[float(f"{self.chance.choice(values) / size:.2g}")] * 3])
        return expression / size - shift, values / size - shift


def verdict(seed):
    """One of proved, unproved, false, and refused by the rule of trust."""
    chance = random.Random(seed)
    grid = Grid(chance)
    program = GlobalProgram(grid.z, grid.lower, grid.upper, indices(grid.integers), Clock())
    try:
        with np.errstate(all="ignore"):
            objective, values = grid.term(chance.randint(2, 4))
            if chance.random() < 0.4:
                row, levels = grid.term(chance.randint(1, 3))
                limit = np.quantile(levels, chance.uniform(0.1, 0.7)) + 1e-6
                program.add_rows(row, np.array([-np.inf]), np.array([limit]))
                values = values[levels <= limit - 1e-7]
            least = values.min()
            cutoff = least + chance.choice([np.inf, 1e-4, 1e-2, 0.3])
            found = program.minimise(objective, cutoff, 1e-8, 0.1, 1e-9)
    except UnsuitedToScip:
        return "refused"
    if found.risk is not None or found.failure:
        return "refused"
    if found.bound > least + 1e-6:
        return "false"
    return "proved" if found.finished else "unproved"
