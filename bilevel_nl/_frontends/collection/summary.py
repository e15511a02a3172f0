"""Totals and performance profiles of a collection's rows."""

import math
from collections import Counter

from .results import ResultRow

_SUCCESSES = ("best", "solved", "infeasible", "unbounded")
VERDICTS = (*_SUCCESSES, "local", "limit", "failed")

_SHORTEST_TASK_SECONDS = 1e-3  # the resolution of recorded times; it keeps a ratio of two from dividing by zero


def by_method(rows: list[ResultRow]) -> dict[str, list[ResultRow]]:
    groups: dict[str, list[ResultRow]] = {}
    for row in rows:
        groups.setdefault(row.method, []).append(row)
    return groups


def mean_seconds(rows: list[ResultRow]) -> float:
    """The geometric mean, shifted by a second so that start-up does not dominate it."""
    logarithms = [math.log(1 + (row.seconds or 0)) for row in rows]
    return math.exp(sum(logarithms) / len(rows)) - 1


def totals(rows: list[ResultRow]) -> str:
    counts = Counter(row.verdict for row in rows)
    verdicts = ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if counts[verdict])
    noun = "problem" if len(rows) == 1 else "problems"
    return f"{len(rows)} {noun}: {verdicts}; mean {mean_seconds(rows):.2f} s"


def success_times(rows: list[ResultRow]) -> dict[str, dict[str, float]]:
    """For each method, the seconds on each problem on which it succeeded."""
    times = {}
    for method, method_rows in by_method(rows).items():
        successes = [row for row in method_rows if row.verdict in _SUCCESSES]
        times[method] = {row.name: max(row.seconds or 0, _SHORTEST_TASK_SECONDS) for row in successes}
    return times


def performance_ratios(rows: list[ResultRow]) -> dict[str, list[float]]:
    """Dolan and More's ratios: each success's time over the fastest success's on that problem."""
    times = success_times(rows)

    def fastest(name: str) -> float:
        return min(by_name.get(name, math.inf) for by_name in times.values())

    ratios = {}
    for method, by_name in times.items():
        ratios[method] = [seconds / fastest(name) for name, seconds in by_name.items()]
    return ratios
