"""Seeded problems whose fund is just short of a sum of prices, against brute force in whole cents.

The relaxation's solution is then whole to within a library's tolerance, which is where cuts and presolve go wrong.
"""

import itertools
import math
from random import Random

from generators.crossed_verdict import Case

L2 = "suffix level 2"


def total(weights, basket):
    return sum(weight * taken for weight, taken in zip(weights, basket))


def written(weights, name, unit=1):
    return " + ".join(f"{weight / unit!r} * {name}[{i}]" for i, weight in enumerate(weights, 1))


def case(seed):
    random = Random(f"budgets {seed}")
    count, size = random.randint(2, 5), 10 ** random.randint(2, 11)
    prices = [random.randint(size // 10, size) for _ in range(count)]
    basket = [int(random.random() < 0.8) for _ in prices]
    fund = max(total(prices, basket) - random.choice([0, 1, 1, 5, 100, size // 20]), 0)
    tastes, gains = random.sample(range(1, 10), count), [random.randint(1, 9) for _ in prices]
    baskets = [each for each in itertools.product((0, 1), repeat=count) if total(prices, each) <= fund]
    cost, grant, items = written(prices, "y", 100), f"var g >= 0, <= {fund / 100!r};", f"var y {{1..{count}}} binary"
    F, f = f"maximize F: {written(gains, 'y')};", f"maximize f: {written(tastes, 'y')}"

    def gain_at(money):
        """Ties go to the leader."""
        return max((total(tastes, each), total(gains, each)) for each in baskets if total(prices, each) <= money)[1]

    kind = ("a grant", "a fixed fund", "savings", "the leader's fund")[seed % 4]
    if kind == "a grant":
        model = f"{grant} {items} {L2}; {F} {f} {L2}; budget: {cost} <= g {L2};"
        best = max(gain_at(total(prices, each)) for each in baskets)
    elif kind == "a fixed fund":
        model = f"var x binary; {items} {L2}; {F} {f} {L2}; budget: {cost} <= {fund / 100!r} * x {L2};"
        best = gain_at(fund)
    elif kind == "savings":
        model = f"var x binary; var s >= 0 {L2}; {items} {L2}; {F} {f} {L2}; r: {cost} + s = {fund / 100!r} * x {L2};"
        best = gain_at(fund)
    else:
        follower = f"var z >= 0 {L2}; maximize f: z {L2}; yield: z <= {written(gains, 'y')} {L2};"
        model = f"{grant} {items}; {follower} maximize F: log(1 + z); budget: {cost} <= g;"
        best = math.log(1 + max(total(gains, each) for each in baskets))
    return Case(model, -best, sense=-1, features=(kind,))
