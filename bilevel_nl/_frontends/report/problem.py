"""The page for one problem: the answer, the checks, the history, and the leader's objective along the responses."""

from __future__ import annotations

import contextlib
import itertools
from pathlib import Path

import numpy as np
from markupsafe import Markup

from bilevel_nl._core.errors import Halt
from bilevel_nl._io.problem import VAR
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._result import Result
from bilevel_nl._solvers.run.run import Run

from .page import as_svg, drawing, new_figure, plain_log_axis, write_page

_GRID = {1: 121, 2: 25}  # points on each axis
_SAMPLING_SECONDS = 30
_LISTED = 2000  # variables, rows or iterations


def write_problem_report(path: Path, title: str, result: Result, run: Run | None) -> None:
    with drawing(), np.errstate(all="ignore"):
        history = _history(result) if result.history else None
        landscape = (
            _landscape(run, result)
            if run and run.best and run.bilevel.players and len(run.bilevel.x) in _GRID
            else None
        )
    followers = {run.model.problem.name(VAR, j) for j in run.bilevel.y.tolist()} if run else set()
    pictures = {"history": history, "landscape": landscape}
    write_page(path, "problem.html", title=title, result=result, followers=followers, listed=_LISTED, **pictures)


def _history(result: Result) -> Markup:
    figure = new_figure(height=3)
    left, right = figure.subplots(1, 2)
    numbers = [step.number for step in result.history]
    left.plot(numbers, [np.nan if step.objective is None else step.objective for step in result.history], "o-", ms=3)
    if result.leader_objective is not None:
        left.axhline(result.leader_objective, color="tab:green", linestyle="--", label="answer")
        left.legend()
    right.semilogy(numbers, np.clip([step.infeasibility for step in result.history], 1e-16, 1e30), "o-", ms=3)
    left.set(xlabel="iteration", ylabel="leader's objective")
    right.set(xlabel="iteration", ylabel="infeasibility")
    plain_log_axis(right.yaxis)
    for axes in (left, right):
        axes.xaxis.get_major_locator().set_params(integer=True)
    return as_svg(figure)


def _landscape(run: Run, result: Result) -> Markup:
    assert run.best is not None
    x = run.bilevel.x
    names, answer = [run.model.problem.name(VAR, j) for j in x.tolist()], run.model.in_file(run.best.z)[x]
    steps = [step for step in result.history if step.leader and step.objective is not None]
    path = np.array([[step.leader[name] for name in names] for step in steps]).reshape(-1, len(x))
    axes_points = [_axis(run, j, answer[k], path[:, k]) for k, j in enumerate(x.tolist())]
    values = _along_responses(run, axes_points)
    figure = new_figure(height=4.2)
    axes = figure.subplots()
    if len(x) == 1:
        axes.plot(axes_points[0], values, ".-", ms=3, label="with the follower's reply")
        axes.set(xlabel=names[0], ylabel="leader's objective")
        path, answer = np.c_[path, [step.objective for step in steps]], np.r_[answer, result.leader_objective or 0]
    else:
        figure.colorbar(axes.contourf(*axes_points, values.T, levels=20), label="leader's objective")
        axes.set(xlabel=names[0], ylabel=names[1])
    limits = axes.get_xlim()
    axes.plot(path[:, 0], path[:, 1], "o", color="tab:orange", markeredgecolor="white", label="iterates")
    axes.plot(*answer, "*", color="tab:red", markeredgecolor="white", ms=16, label="answer", clip_on=False)
    axes.set_xlim(limits)
    axes.legend()
    return as_svg(figure)


def _axis(run: Run, column: int, answer: float, visited: Vector) -> Vector:
    """The variable's whole range if that is modest, or else the part around the answer and the iterates."""
    unit, origin = run.model.units[column], run.model.origin[column]
    answer, visited = answer - origin, visited - origin
    lower, upper, reach = unit * run.bilevel.lower[column], unit * run.bilevel.upper[column], max(unit, abs(answer))
    if not 0 < upper - lower <= 100 * reach:
        near = np.r_[answer, visited[np.abs(visited - answer) <= 10 * reach]]
        lower, upper = max(lower, near.min() - reach), min(upper, near.max() + reach)
    return origin + np.linspace(lower, max(upper, lower + 1e-9 * unit), _GRID[len(run.bilevel.x)])


def _along_responses(run: Run, axes_points: list[Vector]) -> Vector:
    """NaN where the follower has no response or a leader row fails, and where time ran out."""
    assert run.best is not None
    values = np.full([len(points) for points in axes_points], np.nan)
    run.clock.limit, run.clock.interrupted = run.clock.elapsed() + _SAMPLING_SECONDS, False
    with contextlib.suppress(Halt):
        for index in itertools.product(*map(range, values.shape)):
            point = run.model.in_file(run.best.z)
            point[run.bilevel.x] = [points[k] for points, k in zip(axes_points, index)]
            if run.levels.is_feasible(response := run.levels.followers.best_response(run.model.from_file(point))):
                values[index] = run.bilevel.objective.value(response.z) / run.model.scale
    return values
