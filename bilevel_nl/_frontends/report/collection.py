"""The page for a collection: totals, performance profiles and a sortable table."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bilevel_nl._frontends.collection.results import ResultRow
from bilevel_nl._frontends.collection.summary import by_method, performance_ratios, success_times, totals

from .page import as_svg, drawing, new_figure, plain_log_axis, write_page

_SHARE_AXIS_TOP = 1.02  # so that a line at 100% shows
_WIDEST_BINARY_AXIS = 100  # the ratio of its ends. A wider axis would have too many ticks at powers of two


def profiles(rows: list[ResultRow]) -> Figure:
    """The share of problems solved, against time and against the ratio to the best time. Call within `drawing()`."""
    problems = len({row.name for row in rows})
    seconds = {method: list(times.values()) for method, times in success_times(rows).items()}
    figure = new_figure()
    left, right = figure.subplots(1, 2, sharey=True)
    _staircases(left, seconds, problems)
    _staircases(right, performance_ratios(rows), problems)
    left.set(xlabel="seconds", ylabel="share of problems solved to the reference", ylim=(0, _SHARE_AXIS_TOP))
    right.set(xlabel="time over the fastest method's")
    right.legend(loc="lower right")
    return figure


def _staircases(axes: Any, series: dict[str, list[float]], problems: int) -> None:
    """For each series, the share of all problems whose value is at most that on the axis."""
    all_values = [value for values in series.values() for value in values] or [1]
    first = min(all_values)
    last = 2 * max(all_values)  # so that the last step has some width
    for label, values in series.items():
        shares = [solved / problems for solved in range(len(values) + 1)]
        axes.step([first, *sorted(values), last], [*shares, shares[-1]], where="post", label=label)
    axes.set_xscale("log", base=2 if last < _WIDEST_BINARY_AXIS * first else 10)
    plain_log_axis(axes.xaxis)


def write_collection_report(path: Path, title: str, rows: list[ResultRow]) -> None:
    with drawing():
        picture = as_svg(profiles(rows))
    summary = {method: totals(method_rows) for method, method_rows in by_method(rows).items()}
    write_page(path, "collection.html", title=title, rows=rows, summary=summary, profiles=picture)
