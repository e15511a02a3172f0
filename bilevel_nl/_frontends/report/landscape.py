"""For one or two leader variables, the picture of the leader's objective along the follower's best responses."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace

import numpy as np
from markupsafe import Markup

from bilevel_nl._core.errors import Halt
from bilevel_nl._io.problem import VAR
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._result import Result
from bilevel_nl._solvers.run.run import Run

from .page import as_svg, new_figure

_POINTS_PER_AXIS = {1: 121, 2: 25}  # by the number of leader variables. Each point costs a solve of the follower
_SAMPLING_SECONDS = 30  # so that a slow follower leaves the picture unfinished, and does not hold up the report
_CONTOUR_LEVELS = 20  # enough to show the shape, and few enough to tell the colours apart

# An axis is measured in reaches. A reach is the variable's unit, or the answer's size if that is larger.
_WIDEST_WHOLE_RANGE = 100  # on a wider one, the grid would pass over all that is near the answer
_FARTHEST_ITERATE = 10  # a stray iterate must not stretch the axis either
_NARROWEST_AXIS = 1e-9  # of the unit, so that the axis of a fixed variable still has two ends


def has_landscape(run: Run) -> bool:
    return run.best is not None and run.structure.has_follower and len(_axes(run)) in _POINTS_PER_AXIS


def _axes(run: Run) -> list[int]:
    """The leader's variables that presolve has left of the user's."""
    return np.setdiff1d(run.bilevel.x, run.model.added).tolist()


def draw_landscape(run: Run, result: Result) -> Markup:
    """A curve or a contour map, with the iterates and the answer. Everything is in the file's units."""
    assert run.best is not None
    columns = _axes(run)
    names = [run.model.problem.name(VAR, j) for j in columns]
    answer = np.array([result.values[name] for name in names])
    steps = [step for step in result.history if step.leader and step.objective is not None]
    iterates = np.array([[step.leader[name] for name in names] for step in steps]).reshape(-1, len(columns))
    grids = [_grid(run, j, answer[k], iterates[:, k]) for k, j in enumerate(columns)]
    values = _objective_on(run, [grid - at for grid, at in zip(grids, answer)])

    figure = new_figure(height=4.2)
    axes = figure.subplots()
    if len(columns) == 1:  # the second coordinate is the objective
        axes.plot(grids[0], values, ".-", ms=3, label="with the follower's reply")
        axes.set(xlabel=names[0], ylabel="leader's objective")
        iterates = np.c_[iterates, [step.objective for step in steps]]
        answer = np.r_[answer, result.leader_objective or 0]
    else:
        contours = axes.contourf(*grids, values.T, levels=_CONTOUR_LEVELS)
        figure.colorbar(contours, label="leader's objective")
        axes.set(xlabel=names[0], ylabel=names[1])
    grid_limits = axes.get_xlim()
    axes.plot(iterates[:, 0], iterates[:, 1], "o", color="tab:orange", markeredgecolor="white", label="iterates")
    axes.plot(*answer, "*", color="tab:red", markeredgecolor="white", ms=16, label="answer", clip_on=False)
    axes.set_xlim(grid_limits)
    axes.legend()
    return as_svg(figure)


def _grid(run: Run, column: int, answer: float, iterates: Vector) -> Vector:
    """The variable's whole range if that is modest, or else the part around the answer and the iterates."""
    assert run.best is not None
    unit = run.model.units[column]
    origin = answer - unit * run.best.z[column]
    # From here on, values are measured from the variable's origin.
    answer = answer - origin
    iterates = iterates - origin
    lower = unit * run.bilevel.lower[column]
    upper = unit * run.bilevel.upper[column]
    reach = max(unit, abs(answer))
    if not 0 < upper - lower <= _WIDEST_WHOLE_RANGE * reach:
        is_near = np.abs(iterates - answer) <= _FARTHEST_ITERATE * reach
        shown = np.r_[answer, iterates[is_near]]
        lower = max(lower, shown.min() - reach)
        upper = min(upper, shown.max() + reach)
    upper = max(upper, lower + _NARROWEST_AXIS * unit)
    return origin + np.linspace(lower, upper, _POINTS_PER_AXIS[len(_axes(run))])


def _objective_on(run: Run, grids: list[Vector]) -> Vector:
    """F at each x, measured from the answer, and its best response.

    It is NaN where there is none or a leader's row fails, and where time ran out.
    """
    assert run.best is not None
    values = np.full([len(grid) for grid in grids], np.nan)
    run.clock.limit = run.clock.elapsed() + _SAMPLING_SECONDS
    run.clock.interrupted = False
    with contextlib.suppress(Halt):
        for index in itertools.product(*map(range, values.shape)):
            point = run.model.in_file(run.best.z)
            point[_axes(run)] += [grid[k] for grid, k in zip(grids, index)]
            response = run.levels.followers.best_response(run.model.from_file(point))
            response = replace(response, z=run.model.tightened(response.z))
            if run.levels.is_feasible(response):
                values[index] = run.bilevel.objective.value(response.z) / run.model.scale
    return values
