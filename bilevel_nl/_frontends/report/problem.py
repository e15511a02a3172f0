"""The page for one problem: the answer, the checks, the history, and the leader's objective along the responses."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from markupsafe import Markup

from bilevel_nl._io.problem import VAR
from bilevel_nl._result import Result
from bilevel_nl._solvers.run.run import Run

from .landscape import draw_landscape, has_landscape
from .page import as_svg, drawing, new_figure, plain_log_axis, write_page

_MOST_LINES_IN_TABLE = 2000  # variables, rows or iterations; a browser is slow to lay out and sort many more
_INFEASIBILITY_AXIS = (1e-16, 1e30)  # a logarithmic axis has no place for zero or infinity, so they go at these ends


def write_problem_report(path: Path, title: str, result: Result, run: Run | None) -> None:
    with drawing(), np.errstate(all="ignore"):
        history = _draw_history(result) if result.history else None
        landscape = draw_landscape(run, result) if run and has_landscape(run) else None
    follower_variables = set()
    if run is not None:
        model = run.model.original
        follower_variables = {model.problem.name(VAR, j) for j in model.bilevel.y.tolist()}
    write_page(
        path,
        "problem.html",
        title=title,
        result=result,
        followers=follower_variables,
        listed=_MOST_LINES_IN_TABLE,
        history=history,
        landscape=landscape,
    )


def _draw_history(result: Result) -> Markup:
    numbers = [step.number for step in result.history]
    objectives = [np.nan if step.objective is None else step.objective for step in result.history]
    infeasibilities = np.clip([step.infeasibility for step in result.history], *_INFEASIBILITY_AXIS)

    figure = new_figure(height=3)
    left, right = figure.subplots(1, 2)
    left.plot(numbers, objectives, "o-", ms=3)
    if result.leader_objective is not None:
        left.axhline(result.leader_objective, color="tab:green", linestyle="--", label="answer")
        left.legend()
    right.semilogy(numbers, infeasibilities, "o-", ms=3)
    left.set(xlabel="iteration", ylabel="leader's objective")
    right.set(xlabel="iteration", ylabel="infeasibility")
    plain_log_axis(right.yaxis)
    for axes in (left, right):
        axes.xaxis.get_major_locator().set_params(integer=True)
    return as_svg(figure)
