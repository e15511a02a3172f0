"""The same problem, spelt differently, gives the same answer."""

import numpy as np
import pytest
from generators.random_linear import draw, enumerate_optimum, spell
from hypothesis import example, given
from hypothesis import strategies as st
from support import agrees, as_nl, seeds, to_binary

import bilevel_nl


@given(seeds, seeds, st.booleans(), st.booleans())
def test_linear_problems(write, tmp_path, seed, spelling, integer, binary):
    problem = draw(seed, integer=integer)
    text, back = spell(problem, spelling)
    path = as_nl(write(text), tmp_path)
    if binary:
        path.write_bytes(to_binary(path.read_text()))
    agrees(bilevel_nl.solve(path), enumerate_optimum(problem), back)


@given(seeds, seeds)
@example(23, 23)  # the follower's set has no interior
@example(467, 467)  # a rounding error times 1e4
def test_quadratic_problems(solve, seed, spelling):
    problem = draw(seed, bounded=True)
    terms = {"leader": " + ({0} - {1})^2", "follower": " + {1}^2 - {0} * {1}"}
    plain_text, _ = spell(problem, **terms)
    plain = solve(plain_text)
    text, back = spell(problem, spelling, **terms)
    assert plain.code in (0, 200)
    agrees(solve(text), plain.leader_objective if plain.solved else np.inf, back)


@given(seeds, seeds)
def test_the_nonlinear_path_against_enumeration(solve, seed, spelling):
    # These terms vanish, but hide that the problem is linear.
    problem = draw(seed, bounded=True)
    text, back = spell(problem, spelling, leader=" + sin(2 * {0}) - 2 * sin({0}) * cos({0})")
    result = solve(text)
    optimum = enumerate_optimum(problem)
    if optimum == np.inf:
        assert result.status == "infeasible", result.message
    else:
        assert result.solved, result.message
        assert back(result.leader_objective) == pytest.approx(optimum, abs=1e-5)
