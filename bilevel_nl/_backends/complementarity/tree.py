"""Branch-and-bound on complementarity pairs and integers, with no big-M.

After Bard and Moore (SIAM J. Sci. Stat. Comput. 11, 1990). It departs from them in three ways. Where the
multipliers form a block of their own, that block is a second LP which picks the pairs to branch on
(multipliers.py); pseudo-costs weigh the pairs; and the depth-first search returns to the least bound now and then.

The proof is one invariant: every feasible point is in a node that is open or closed, and has a value no lower than that
node's bound. A split keeps it (branching.py), and so does a bound that was checked on the problem's own numbers
(relaxation.py). A node may be closed for any reason, since its bound stays in the tree's. Tolerances and heuristics
therefore decide only how good that bound is.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Vector, largest
from bilevel_nl._model.mpec import Lpec

from .branching import Brancher, NodeRegion, PairNode, branching_prices, bytes_per_node
from .heuristics import BranchHeuristics
from .multipliers import MultiplierBlock, find_multipliers
from .relaxation import Relaxation

_DEFAULT_TREE_GAP = 1e-8  # as for a proof with the default options
_NODE_SHARE_OF_GAP = 0.25  # by which a node's bound may trail its solution's value, so that the solution can close it

# In a node's first solve, a side this small is zero, and a value this near an integer is one. It is the LP solver's
# tolerance. The exact solve allows nothing.
_NODE_ZERO = 1e-9

_DIVE_NODES = 50  # between returns to the least bound. Dives keep the basis warm, and returns raise the tree's bound
_OPEN_NODE_BYTES = 2e8  # past this much memory in open nodes, the search goes depth first and opens few more

# An integer with a wider range waits for the pairs: until they hold, the relaxation may not care where it is.
_NARROW_INTEGER_RANGE = 100
_MOST_BISECTIONS = 2000  # of integers that are whole already (see `_bisect_or_close`), which could enumerate them all


class _NodeSolution(NamedTuple):
    """Of a node's relaxation."""

    status: Status
    point: Vector
    bound: float
    ray: Vector | None


class _PairVerdict(NamedTuple):
    """What the pairs call for at a point. With neither part, the point cannot be used, and no split is known."""

    children: list[PairNode] | None = None
    completion: Vector | None = None  # added to the point, it satisfies every pair: the multipliers, or zeros


@dataclass
class ComplementarityTree:
    """The state of a search, which can be run in instalments."""

    problem: Lpec
    clock: Clock
    value: float = np.inf  # of the incumbent, or a cutoff
    point: Vector | None = None
    gap: float = _DEFAULT_TREE_GAP  # relative to max(unit, |value|)
    unit: float = 1.0
    checked: bool = True  # a heuristic may take the libraries' word, and then proves nothing
    node_work: float = np.inf  # a node that takes more is given up, and the proof with it
    on_incumbent: Callable[[Vector], float] | None = None  # returns its true value, or inf to reject it
    on_ray: Callable[[Vector, Vector], bool] | None = None  # given a point and a direction; returns whether to accept
    with_integers: Callable[[Vector], float] | None = None  # given w, an exact bound on the points with w's integers
    nodes: int = 0
    unbounded: bool = False

    def __post_init__(self) -> None:
        problem = self.problem
        self._dual = find_multipliers(problem, self.clock)
        if self._dual is None:
            columns = np.ones(len(problem.cost), dtype=bool)
            rows = np.ones(len(problem.row_lower), dtype=bool)
        else:
            columns, rows = ~self._dual.columns, ~self._dual.rows
        new_relaxation = partial(Relaxation, problem, self.clock, columns, rows, self.node_work, self.unit)
        self._relaxation = new_relaxation()
        self._heuristics = BranchHeuristics(problem, self._relaxation, new_relaxation)
        self._brancher = Brancher(problem)

        # The open nodes are those of the present dive, a stack, and the others, a heap with the least bound first.
        self._dive = [self._brancher.root()]
        self._heap: list[PairNode] = []
        self._heap_capacity = _OPEN_NODE_BYTES / bytes_per_node(problem)
        self._least_closed_bound = np.inf
        self._bisections = 0

    # What the search has shown

    @property
    def _cutoff(self) -> float:
        """A node whose bound reaches this cannot improve on `value` by more than the gap, and is pruned."""
        if not self.value < np.inf:
            return np.inf
        return self.value - self.gap * max(self.unit, abs(self.value))

    @property
    def bound(self) -> float:
        """No feasible point has a lower value: by the invariant, the least bound of all nodes, open or closed."""
        if self.unbounded:
            return -np.inf
        open_bounds = [node.bound for node in self._dive]
        if self._heap:
            open_bounds.append(self._heap[0].bound)
        return min(self.value, self._least_closed_bound, *open_bounds)

    @property
    def exhausted(self) -> bool:
        """Whether there is nothing left to explore."""
        if self.unbounded:
            return True
        if self._dive:
            return False
        return not (self._heap and self._heap[0].bound < self._cutoff)

    @property
    def proved(self) -> bool:
        """Whether the incumbent is optimal, or, without one, nothing lies below the cutoff. Ask `unbounded` first."""
        return self.exhausted and self._least_closed_bound >= self._cutoff

    # The search

    def search(self, work: float = np.inf, nodes: float = np.inf, until_found: bool = False) -> ComplementarityTree:
        """Go on for this much more work, or this many more nodes, or if asked until the incumbent improves."""
        work_limit = self.clock.work + work
        node_limit = self.nodes + nodes
        first_value = self.value
        while not self.exhausted and self.clock.work < work_limit and self.nodes < node_limit:
            if not self._dive:
                self._dive.append(heapq.heappop(self._heap))
            # The node stays listed until it is split or closed, so that the bound is right at an interrupt.
            node = self._dive[-1]
            children = self._explore(node) if node.bound < self._cutoff else self._close(node.bound)
            self._dive.pop()
            self._dive += reversed(children)
            if self.nodes % _DIVE_NODES == 0 and len(self._heap) < self._heap_capacity:
                while self._dive:
                    heapq.heappush(self._heap, self._dive.pop())
            if until_found and self.value < first_value:
                break
        return self

    def _close(self, bound: float) -> list[PairNode]:
        """Drop a node, and keep its bound. It has no children."""
        self._least_closed_bound = min(self._least_closed_bound, bound)
        return []

    def _explore(self, node: PairNode) -> list[PairNode]:
        """The node's children. One that can be neither pruned nor split is solved again exactly."""
        region = self._brancher.region(node)
        self.nodes += 1
        passes = (False, True) if self.checked else (False,)
        for exact in passes:
            solution = self._solve_relaxation(region, exact)
            if node.origin is not None and not exact:
                self._brancher.learn(node.origin, min(solution.bound, self._cutoff) - node.bound)
            node = node._replace(bound=float(max(solution.bound, node.bound)))  # both hold, so the greater does
            children = self._prune_or_split(node, region, solution, exact)
            if children is not None:
                return children
        return self._bisect_or_close(node, region)

    def _solve_relaxation(self, region: NodeRegion, exact: bool) -> _NodeSolution:
        lower, upper = region.lower, region.upper
        if not self.checked:
            status, w, value = self._relaxation.solve_unchecked(lower, upper, self._cutoff)
            if status in (Status.SOLVED, Status.INFEASIBLE):
                return _NodeSolution(status, w, value, None)
        outcome = self._relaxation.solve(lower, upper, self._cutoff, _NODE_SHARE_OF_GAP * self.gap, exact)
        return _NodeSolution(outcome.status, outcome.point, outcome.bound, outcome.ray)

    def _prune_or_split(
        self, node: PairNode, region: NodeRegion, solution: _NodeSolution, exact: bool
    ) -> list[PairNode] | None:
        """The node's children, or None if its solution violates nothing and yet its bound is below the cutoff."""
        if node.bound >= self._cutoff:  # as it is for an infeasible relaxation
            return self._close(node.bound)
        if solution.status is Status.FAILED:
            has_work_limit = self.node_work != np.inf
            return self._close(node.bound) if has_work_limit else self._split_without_solution(node, region)

        tolerance = 0.0 if exact else _NODE_ZERO
        integers = self.problem.integers
        values = np.clip(solution.point, region.lower, region.upper)[integers]
        fractionality = np.abs(values - np.round(values))
        fractionality = np.where(fractionality > tolerance, fractionality, 0)
        is_narrow = (region.upper - region.lower)[integers] <= _NARROW_INTEGER_RANGE
        narrow_fractionality = np.where(is_narrow, fractionality, 0)
        if narrow_fractionality.any():
            k = int(narrow_fractionality.argmax())
            return self._brancher.on_integer(node, region, k, values[k])

        verdict = self._enforce_pairs(node, region, _test_point(solution), tolerance, exact)
        if verdict.children is not None:
            return verdict.children
        if fractionality.any():
            k = int(fractionality.argmax())
            return self._brancher.on_integer(node, region, k, values[k])

        if verdict.completion is not None:
            self._take_solution(solution, verdict.completion)
        if self.unbounded:
            return []
        return self._close(node.bound) if node.bound >= self._cutoff else None

    def _split_without_solution(self, node: PairNode, region: NodeRegion) -> list[PairNode]:
        """On any undecided pair. With none left, the node is closed at the bound that it has."""
        children = self._brancher.on_undecided_pair(node, region.held)
        return self._close(node.bound) if children is None else children

    def _bisect_or_close(self, node: PairNode, region: NodeRegion) -> list[PairNode]:
        """The last resort, for a node whose solution looks feasible, but gave no incumbent that prunes it.

        An integer of 1 - 1e-13 cannot be told from one, yet beside a big-M the difference may be what keeps the bound
        low. So the integer with the largest coefficient is bisected, until all are fixed.
        """
        integers = self.problem.integers
        lower, upper = region.lower[integers], region.upper[integers]
        if self.with_integers is not None and np.array_equal(lower, upper):
            return self._close(max(node.bound, self.with_integers(region.lower)))
        candidates = np.flatnonzero((lower < upper) & np.isfinite(upper - lower))
        if not self.checked or not len(candidates) or self._bisections >= _MOST_BISECTIONS:
            return self._close(node.bound)
        self._bisections += 1
        largest_coefficients = abs(self.problem.matrix).T.row_norms()[integers]
        k = int(candidates[largest_coefficients[candidates].argmax()])
        middle = np.floor((lower[k] + upper[k]) / 2) + 0.5
        return self._brancher.on_integer(node, region, k, middle)

    # The pairs

    def _enforce_pairs(
        self, node: PairNode, region: NodeRegion, w: Vector, tolerance: float, exact: bool
    ) -> _PairVerdict:
        sides = np.where(region.held, 0, self.problem.pairs.sides(w))
        sides[sides <= tolerance] = 0
        if self._dual is not None:
            return self._enforce_by_multipliers(self._dual, node, region, w, sides, exact)

        is_violated = sides.min(axis=1) > 0
        if not is_violated.any():
            return _PairVerdict(completion=0 * w)
        if self._heuristics.are_due(self.nodes):
            self._offer(self._heuristics.nearest_branch(w, region.lower, region.upper, self._cutoff, self.nodes))
            self._offer(self._heuristics.alternate_between_sides(w, node.bound, self._cutoff, self.nodes))
        return _PairVerdict(children=self._brancher.on_violated_pair(node, region.held, sides, is_violated))

    def _enforce_by_multipliers(
        self, dual: MultiplierBlock, node: PairNode, region: NodeRegion, w: Vector, sides: Vector, exact: bool
    ) -> _PairVerdict:
        """Split on a blocking set. If there is none, look for the multipliers that make w a solution."""
        slacks = sides[dual.slack_sides]
        is_slack = slacks > 0
        is_barred = region.held[dual.multiplier_sides]
        rises = self._brancher.expected_rises(dual, slacks)
        prices = branching_prices(rises, self._cutoff - node.bound, is_slack, is_barred)
        blocking = dual.blocking_set(prices, exact)
        if blocking is not None:
            if len(blocking) and self._heuristics.are_due(self.nodes):
                self._offer(self._heuristics.alternate_with_multipliers(dual, w, node.bound, self._cutoff, self.nodes))
            children = self._brancher.on_blocking_set(node, region.held, dual, blocking, slacks, rises)
            return _PairVerdict(children=children)

        status, multipliers, _ = dual.cheapest(0 * slacks, is_barred | is_slack)
        if status is Status.SOLVED:
            return _PairVerdict(completion=multipliers)
        if exact:
            return _PairVerdict(children=self._split_without_solution(node, region))
        return _PairVerdict()

    # Incumbents and rays

    def _take_solution(self, solution: _NodeSolution, completion: Vector) -> None:
        """Of a relaxation whose point, or whole ray, satisfies the pairs once it is completed."""
        w = solution.point + completion
        if solution.ray is None:
            self._offer(w)
        elif self.on_ray is None or self.on_ray(w, solution.ray):
            self.unbounded = True
            self.point = _test_point(solution) + completion

    def _offer(self, w: Vector | None) -> None:
        """Make w the incumbent if it is better."""
        if w is None:
            return
        value = self.problem.value(w) if self.on_incumbent is None else self.on_incumbent(w)
        if value < self.value:
            self.value = value
            self.point = w


def _test_point(solution: _NodeSolution) -> Vector:
    """Where the pairs are tested: at the solution, or one step out along its ray.

    A side is affine and never negative along the ray. So if it is zero one step out, it is zero all the way.
    """
    w, ray = solution.point, solution.ray
    if ray is None:
        return w
    return w + ray * max(1, largest(w)) / largest(ray)
