"""Totals and performance profiles of a collection's rows."""

import math
from collections import Counter

from .results import ResultRow

VERDICTS = ("best", "solved", "infeasible", "unbounded", "local", "limit", "failed")
_SUCCESS = VERDICTS[:4]


def by_method(rows: list[ResultRow]) -> dict[str, list[ResultRow]]:
    return {method: [row for row in rows if row.method == method] for method in dict.fromkeys(r.method for r in rows)}


def mean_seconds(rows: list[ResultRow]) -> float:
    """The geometric mean, shifted by a second so that start-up does not dominate it."""
    return math.exp(sum(math.log(1 + (row.seconds or 0)) for row in rows) / len(rows)) - 1


def totals(rows: list[ResultRow]) -> str:
    counts = Counter(row.verdict for row in rows)
    verdicts = ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if counts[verdict])
    return f"{len(rows)} problem{'s' * (len(rows) != 1)}: {verdicts}; mean {mean_seconds(rows):.2f} s"


def success_times(rows: list[ResultRow]) -> dict[str, dict[str, float]]:
    """For each method, the seconds on each problem on which it succeeded."""
    return {
        method: {row.name: max(row.seconds or 0, 1e-3) for row in own if row.verdict in _SUCCESS}
        for method, own in by_method(rows).items()
    }


def performance_ratios(rows: list[ResultRow]) -> dict[str, list[float]]:
    """Dolan and More's ratios: each success's time over the fastest success's on that problem."""
    times = success_times(rows)
    return {
        method: [seconds / min(other.get(name, math.inf) for other in times.values()) for name, seconds in own.items()]
        for method, own in times.items()
    }
