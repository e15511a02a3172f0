"""Seeded problems, respelt at random: the same code and value, and valid duals, with and without presolve."""

from dataclasses import replace

import pytest
from generators import crossed
from generators.crossed_verdict import fault, judge
from generators.dual_check import dual_fault
from generators.random_linear import draw, enumerate_optimum, spell
from generators.respelling import respelt
from hypothesis import given
from support import agrees, problem_of, seeds

import bilevel_nl
from bilevel_nl._io.nl.writer import write_nl


def solved(problem, folder, **options):
    """Through a .nl file. The result's duals must be valid for it."""
    path = write_nl(problem, folder / "respelt.nl")[0]
    result = bilevel_nl.solve(path, **options)
    assert not (result.values and dual_fault(problem_of(path), result)), result.message
    return result


@given(seeds, seeds)
def test_linear_problems(write, tmp_path, seed, spelling):
    problem = draw(seed)
    text, _ = spell(problem)
    new, _ = respelt(problem_of(write(text)), spelling, kinks=False)
    for presolve in (0, 1):
        result = solved(new, tmp_path, presolve=presolve)
        agrees(result, enumerate_optimum(problem))
        assert bool(result.reduced_costs) == bool(result.values)


@given(seeds, seeds)
def test_quadratic_problems(write, tmp_path, seed, spelling):
    text, _ = spell(draw(seed, bounded=True), leader=" + ({0} - {1})^2", follower=" + {1}^2 - {0} * {1}")
    path = write(text)
    plain = bilevel_nl.solve(path, presolve=0)
    result = solved(respelt(problem_of(path), spelling)[0], tmp_path)
    assert result.code == plain.code
    assert result.leader_objective == pytest.approx(plain.leader_objective, abs=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_crossed_features(write, tmp_path, seed):
    case = crossed.case(seed)
    path = write(case.model)
    ties = "pessimistic" if case.pessimistic else "optimistic"
    plain = bilevel_nl.solve(path, presolve=0, ties=ties, maxiter=200)
    problem = problem_of(path)
    result = solved(respelt(problem, seed, pessimistic=case.pessimistic)[0], tmp_path, ties=ties, maxiter=200)
    own = replace(result, values={name: value for name, value in result.values.items() if "added" not in name})
    assert not fault(case, own)
    if judge(case, plain)[0] == "proved":
        assert result.code == plain.code, result.message
