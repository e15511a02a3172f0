"""Seeded problems with exp, log and powers over wide ranges, whose optima have closed forms.

The optimum often lies where a subexpression is above 1e20 or below 1e-9, and a local optimum where all are tame.
`scripts/stress.py --kinds closed` runs them at length.
"""

import math
from dataclasses import dataclass
from random import Random

from generators.crossed_verdict import Case

L2 = "suffix level 2"


@dataclass
class Form:
    """The leader minimises F over x in its range."""

    lower: float
    upper: float
    F: str
    follower: str
    least: float
    row: str = ""
    endless: bool = False


def case(seed):
    random = Random(f"closed {seed}")
    template = TEMPLATES[seed % len(TEMPLATES)]
    form = template(random)
    sense = random.choice([1, -1])
    lines = [
        f"var x >= {form.lower!r}" + f", <= {form.upper!r}" * math.isfinite(form.upper) + ";",
        form.follower,
        f"minimize F: {form.F};" if sense > 0 else f"maximize F: -({form.F});",
        *([f"s.t. limit: {form.row};"] if form.row else []),
    ]
    flags = {"approached": form.endless, "endless": form.endless}
    return Case("\n".join(lines), float(form.least), sense, features=(template.__name__.replace("_", " "),), **flags)


def evaluate(formula, x, y):
    """Our formulas read the same in Python and AMPL, but for the power operator."""
    return eval(formula.replace("^", "**"), {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "x": x, "y": y})


def between(random, low, high):
    """To three digits, and uniform in its logarithm."""
    return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.3g}")


def edge(random):
    """By how much the far end outweighs the near one. It usually wins."""
    return random.choice([0.6, 1.1, 1.5, 2, 4])


def copier(random, upper):
    """A follower whose response is y = x, for x >= 0."""
    followers = [
        f"var y {L2}; minimize f: (y - x)^2 {L2};",
        f"var y >= 0 {L2}; minimize f: (y - x)^2 {L2};",
        f"var y >= 0 {L2}; minimize f: y {L2}; s.t. copy: y >= x {L2};",
        f"var y >= 0 {L2}; maximize f: y {L2}; s.t. copy: y <= x {L2};",
    ]
    if upper <= 700:
        followers.append(f"var y {L2}; minimize f: exp(y - x) - y {L2};")
    return random.choice(followers)


def at_an_end(random, F, lower, upper):
    """For y = x, and an F that is concave or else rises and then falls."""
    least = min(evaluate(F, end, end) for end in (lower, upper))
    return Form(lower, upper, F, copier(random, upper), least)


def softplus(random):
    upper = between(random, 40, 700)
    return at_an_end(random, f"{math.sqrt(upper) / edge(random):.4g} * sqrt(x) - log(1 + exp(y))", 0, upper)


def log_of_a_small_sum(random):
    """The slope of F is concave, and positive at zero."""
    upper = between(random, 25, 300)
    slope = random.randint(2, 5)
    F = f"log(exp(-y) + exp(-2 * y)) + {slope + 1} * x - {slope * edge(random) / upper:.4g} * x^2"
    return at_an_end(random, F, 0, upper)


def logistic(random):
    upper = between(random, 50, 300)
    share = random.choice(["exp(y) / (1 + exp(y))", "1 / (1 + exp(-y))"])
    return at_an_end(random, f"10 * {share} - {5 * edge(random) / upper:.4g} * x", 0, upper)


def faint_exponential(random):
    upper = between(random, 30, 500)
    weight = 10 * edge(random)
    growth = random.choice([f"{weight * math.exp(-upper):.4g} * exp(y)", f"{weight} * exp(y - {upper})"])
    return at_an_end(random, f"{10 / upper:.4g} * x - {growth}", 0, upper)


def high_power(random):
    upper = between(random, 1e2, 1e6)
    power = random.choice([3, 4.5, 6, 9])
    return at_an_end(random, f"{10 / upper:.4g} * x - {10 * edge(random) / upper**power:.4g} * y^{power}", 0, upper)


def fractional_power(random):
    upper = between(random, 1e4, 1e12)
    power = random.choice([0.1, 0.25, 0.5, 0.8])
    return at_an_end(random, f"{10 / upper**power:.4g} * x^{power} - {10 * edge(random) / upper:.4g} * y", 0, upper)


def log_near_its_pole(random):
    lower = between(random, 1e-12, 1e-6)
    return at_an_end(random, f"{-5 * edge(random) / math.log(lower):.4g} * log(x) - 5 * y", lower, 1)


def negative_power_near_its_pole(random):
    lower = between(random, 1e-12, 1e-6)
    power = random.choice([0.25, 0.5, 1, 2])
    return at_an_end(random, f"-{5 * edge(random) * lower**power:.4g} * x^(-{power}) - 5 * y", lower, 1)


def pole_at_a_bound(random):
    """F has no limit as x tends to zero."""
    pole = random.choice(["0.01 * log(x)", "0.2 * log(x)", "-1e-6 * x^(-0.25)", "-1e-12 / x"])
    return Form(0, 1, f"{pole} + 10 * (y - 0.7)^2", copier(random, 1), -math.inf)


def slow_growth(random):
    """F rises and then falls without limit."""
    growth = random.choice(["log(1 + y)", "(1 + y)^0.05", "(1 + y)^0.2", "log(1 + log(1 + y))"])
    if random.random() < 0.5:
        F = f"{between(random, 5, 200)} * x / (1 + x) - {growth}"
        return Form(0, math.inf, F, copier(random, math.inf), -math.inf)
    upper = between(random, 1e8, 1e12)
    rise = evaluate(growth, upper, upper) - evaluate(growth, 0, 0)
    return at_an_end(random, f"{rise / edge(random):.4g} * x / (1 + x) - {growth}", 0, upper)


def slow_decay(random):
    """F rises and then falls towards zero."""
    F = f"10 * (1 + y)^(-{random.choice([0.1, 0.2, 0.5])}) * (1 + {between(random, 3, 100)} * x / (1 + x))"
    if random.random() < 0.5:
        return Form(0, math.inf, F, copier(random, math.inf), 0, endless=True)
    return at_an_end(random, F, 0, between(random, 1e8, 1e12))


def balanced_powers(random):
    """The response is y = log x. F = a x^-p + b x^q is least where p a x^-p = q b x^q."""
    p, q = random.choice([0.5, 1, 2]), random.choice([0.3, 1, 3])
    centre = between(random, 1e-10, 1e10)
    a, b = float(f"{centre**p:.3g}"), float(f"{centre**-q:.3g}")
    x = (p * a / (q * b)) ** (1 / (p + q))
    follower = f"var y {L2}; minimize f: exp(y) - x * y {L2};"
    F = f"{a} * x^(-{p}) + {b} * exp({q} * y)"
    return Form(random.choice([0, 1e-12]), random.choice([1e12, math.inf]), F, follower, a * x**-p + b * x**q)


def logarithmic_response(random):
    """The response is y = log x, and F is concave in it."""
    lower, upper = random.choice([(between(random, 1e-12, 1e-6), 20), (0.05, between(random, 1e6, 1e12))])
    cost = random.choice(["exp(y) - x * y", "(y - log(x))^2", "y + x * exp(-y)"])
    F = f"-(y - {random.randint(-2, 2)})^2 / 10"
    least = min(evaluate(F, x, math.log(x)) for x in (lower, upper))
    return Form(lower, upper, F, f"var y {L2}; minimize f: {cost} {L2};", least)


def root_response(random):
    """The response is y = x^(1 / (p + 1)), and F is concave in it."""
    upper = between(random, 1e6, 1e12)
    p = random.choice([0.5, 1, 2])
    top = upper ** (1 / (p + 1))
    F = f"log(y) - {edge(random) * math.log(top) / top:.4g} * y"
    follower = f"var y >= 0 {L2}; minimize f: x * y^(-{p}) + {p} * y {L2};"
    return Form(1, upper, F, follower, min(evaluate(F, 1, 1), evaluate(F, upper, top)))


def row_of_exponentials(random):
    """With y = x, each row says x <= limit."""
    limit = between(random, 25, 300)
    rows = [
        f"exp(y) <= exp({2 * limit} - x)",
        f"log(exp(x) + exp(y)) <= {limit} + log(2)",
        f"log(exp(-x) + exp(-y)) >= log(2) - {limit}",
        f"exp(y) / exp(x / 2) <= exp({limit} - x / 2)",
    ]
    F = f"{math.sqrt(limit) / edge(random):.4g} * sqrt(x) - y"
    form = at_an_end(random, F, 0, limit)
    return Form(0, 2 * limit, F, form.follower, form.least, random.choice(rows))


def row_with_a_far_branch(random):
    """With y = x, the row says x <= 2 or x >= far. If x starts at 3, only the far branch is left."""
    far = between(random, 50, 300)
    row = random.choice([f"(x - 2) * (log(1 + exp(y)) - {far}) >= 0", f"(x - 2) * (log(exp(-y)) + {far}) <= 0"])
    F = f"(y - {random.choice([0.4, 0.7, 0.9]) * far:.4g})^2 / {far}"
    lower = random.choice([0, 3])
    least = min(evaluate(F, x, x) for x in (2, far) if x >= lower)
    return Form(lower, 2 * far, F, copier(random, 2 * far), least, row)


def row_of_powers(random):
    """With y = x, the row says x <= limit."""
    limit = between(random, 1e4, 1e11)
    power = random.choice([0.5, 2, 3.5])
    row = random.choice([f"log(1 + y^{power}) <= log(1 + {limit}^{power})", f"(1 + y)^0.1 <= (1 + {limit})^0.1"])
    form = at_an_end(random, f"log(1 + x) - {edge(random) * math.log(limit) / limit:.4g} * y", 0, limit)
    return Form(0, random.choice([10 * limit, math.inf]), form.F, form.follower, form.least, row)


def pull(random):
    """As `edge`, but no x in [1, 2] brings the follower near a tie."""
    return random.choice([0.3, 3, 3, 5])


def concave_follower(random, cost, lower, upper):
    """The follower's cost is concave, so it takes an end, and the same one at every x."""
    (response,) = {min((evaluate(cost, x, y), y) for y in (lower, upper))[1] for x in (1, 2)}
    F = f"(x - 1.5)^2 + {random.choice([-5, 5]) / upper:.4g} * y"
    follower = f"var y >= {lower}, <= {upper} {L2}; minimize f: {cost} {L2};"
    return Form(1, 2, F, follower, evaluate(F, 1.5, response))


def follower_with_softplus(random):
    upper = between(random, 50, 700)
    cost = f"{math.sqrt(upper) / pull(random):.4g} * x * sqrt(y) - log(1 + exp(y))"
    return concave_follower(random, cost, 0, upper)


def follower_near_a_pole(random):
    lower = between(random, 1e-12, 1e-7)
    return concave_follower(random, f"{-pull(random) / math.log(lower):.4g} * log(y) - x * y", lower, 1)


def follower_with_a_high_power(random):
    upper = between(random, 1e3, 1e6)
    power = random.choice([4, 5.5, 8])
    cost = f"{1 / upper:.4g} * x * y - {pull(random) / upper**power:.4g} * y^{power}"
    return concave_follower(random, cost, 0, upper)


def follower_that_switches(random):
    """The response is y = upper until x reaches a threshold, and then 0. The leader earns x until then."""
    upper = between(random, 50, 700)
    follower = f"var y >= 0, <= {upper} {L2}; minimize f: x * sqrt(y) - log(1 + exp(y)) {L2};"
    threshold = (math.log1p(math.exp(upper)) - math.log(2)) / math.sqrt(upper)
    return Form(1, 40, f"-x * y / {upper}", follower, -threshold)


def follower_with_no_best_response(random):
    """The cost has a well near y = x, and falls without limit at a pole or far away."""
    pole = random.choice(["0.02 * log(y)", "0.001 * log(y)", "-1e-8 * y^(-0.5)"])
    growth = random.choice(["0.01 * log(1 + y)", "0.01 * (1 + y)^0.05"])
    followers = [
        f"var y >= 0, <= 1 {L2}; minimize f: 10 * (y - x)^2 + {pole} {L2};",
        f"var y >= 0 {L2}; minimize f: (y - x)^2 / (1 + (y - x)^2) - {growth} {L2};",
    ]
    return Form(0.5, 1, "(x - 0.7)^2 + y", random.choice(followers), math.inf)


TEMPLATES = (
    softplus,
    log_of_a_small_sum,
    logistic,
    faint_exponential,
    high_power,
    fractional_power,
    log_near_its_pole,
    negative_power_near_its_pole,
    pole_at_a_bound,
    slow_growth,
    slow_decay,
    balanced_powers,
    logarithmic_response,
    root_response,
    row_of_exponentials,
    row_with_a_far_branch,
    row_of_powers,
    follower_with_softplus,
    follower_near_a_pole,
    follower_with_a_high_power,
    follower_that_switches,
    follower_with_no_best_response,
)
