"""The page for a collection: totals, performance profiles and a sortable table."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bilevel_nl._frontends.collection.results import ResultRow
from bilevel_nl._frontends.collection.summary import by_method, performance_ratios, success_times, totals

from .page import as_svg, drawing, new_figure, plain_log_axis, write_page


def profiles(rows: list[ResultRow]) -> Figure:
    """Call within `drawing()`."""
    figure, problems = new_figure(), len({row.name for row in rows})
    left, right = figure.subplots(1, 2, sharey=True)
    _staircases(left, {method: list(times.values()) for method, times in success_times(rows).items()}, problems)
    _staircases(right, performance_ratios(rows), problems)
    left.set(xlabel="seconds", ylabel="share of problems solved to the reference", ylim=(0, 1.02))
    right.set(xlabel="time over the fastest method's")
    right.legend(loc="lower right")
    return figure


def _staircases(axes: Any, series: dict[str, list[float]], problems: int) -> None:
    every = [value for values in series.values() for value in values] or [1]
    first, last = min(every), 2 * max(every)
    for label, values in series.items():
        shares = [k / problems for k in (*range(len(values) + 1), len(values))]
        axes.step([first, *sorted(values), last], shares, where="post", label=label)
    axes.set_xscale("log", base=2 if last < 100 * first else 10)
    plain_log_axis(axes.xaxis)


def write_collection_report(path: Path, title: str, rows: list[ResultRow]) -> None:
    with drawing():
        picture = as_svg(profiles(rows))
    summary = {method: totals(own) for method, own in by_method(rows).items()}
    write_page(path, "collection.html", title=title, rows=rows, summary=summary, profiles=picture)
