"""Restarts in several processes, which are never forked."""

import multiprocessing
import os
from functools import partial

import pytest
from support import RUGGED

import bilevel_nl
from bilevel_nl._core.process import children
from bilevel_nl._solvers.local.multistart import restarts

LONG = {"search": "global", "maxiter": 200}


def course(result):
    return result.values, [step.note for step in result.history]


def test_helpers_do_work_start_once_and_change_nothing(solve, monkeypatch):
    monkeypatch.delattr(os, "fork")
    here, seen, attempt = [], set(), restarts.attempt
    monkeypatch.setattr(restarts, "attempt", lambda *arguments: here.append(1) or attempt(*arguments))
    alone, all_tasks = solve(RUGGED, **LONG), len(here)
    here.clear()
    shared = solve(RUGGED, threads=2, callback=lambda _: seen.update(children), **LONG)
    assert course(shared) == course(alone)
    assert (len(seen), len(here) < all_tasks, children) == (1, True, set())


@pytest.mark.parametrize("iteration", [12, 150])
def test_a_helper_that_dies_costs_nothing_but_time(solve, iteration):
    killed = []

    def kill(step):
        if step.number >= iteration and not killed:
            killed.extend(process.kill() for process in children)

    assert course(solve(RUGGED, threads=2, callback=kill, **LONG)) == course(solve(RUGGED, **LONG))
    assert killed


def test_inside_the_users_own_pool(write):
    path = write(RUGGED)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        result = pool.apply(partial(bilevel_nl.solve, path, threads=2))
    assert result.values == bilevel_nl.solve(path).values
