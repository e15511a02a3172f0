"""Branch-and-bound on complementarity pairs and integers, with no big-M.

After Bard and Moore (SIAM J. Sci. Stat. Comput. 11, 1990). It departs from them in three ways. Where the
multipliers form a block of their own, that block is a second LP which picks the pairs to branch on
(multipliers.py); pseudo-costs weigh the pairs; and the depth-first search returns to the least bound now and then.

A node is closed only by a bound that was checked on the problem's own numbers (checked.py). One that an incumbent
fails to close is solved again exactly, and if that does not settle it, its bound stays in the tree's.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.clock import Clock
from bilevel_nl._model.algebra.sparse import Mask, Vector, largest
from bilevel_nl._model.mpec import Lpec

from . import alternation
from .multipliers import find_multipliers
from .relaxation import Relaxation

_ZERO = 1e-9  # at first sight a side this small is zero, and a value this near an integer is one
_OPEN_BYTES = 2e8  # past this much memory in open nodes, the search goes depth first and opens few more
_ROUNDING_EVERY = 30  # nodes
_WIDE = 100
_DIVE = 50  # nodes
_MOST_BLIND_SPLITS = 2000  # on integers, of nodes that the rounding of their relaxation keeps open


class _Node(NamedTuple):
    bound: float
    serial: int
    zero: bytes  # which sides are held at zero, as packed bits
    integer_bounds: Vector | None
    branched: tuple[int, int, float] | None  # pair, side, and how far that side had to move


@dataclass
class ComplementarityTree:
    """The state of a search, which can be run in instalments."""

    problem: Lpec
    clock: Clock
    value: float = np.inf  # of the incumbent, or a cutoff
    point: Vector | None = None
    gap: float = 1e-8  # relative to max(unit, |value|)
    unit: float = 1.0
    checked: bool = True  # a heuristic may take the libraries' word, and then proves nothing
    node_work: float = np.inf  # a node that takes more is given up, and the proof with it
    on_incumbent: Callable[[Vector], float] | None = None  # returns its true value, or inf to reject it
    on_ray: Callable[[Vector, Vector], bool] | None = None  # given a point and a direction; returns whether to accept
    with_integers: Callable[[Vector], float] | None = None  # an exact bound on the points that have those of its w
    nodes: int = 0
    unbounded: bool = False
    _open: list[_Node] = field(default_factory=list)
    _dive: list[_Node] = field(default_factory=list)
    _next_rounding: int = 0
    _alternations: int = 0
    _blind_splits: int = 0
    _closed: float = np.inf  # the least bound of the nodes that are gone, settled or not

    def __post_init__(self) -> None:
        problem, self._pairs = self.problem, self.problem.pairs
        self._dual = dual = find_multipliers(problem, self.clock)
        columns = ~dual.columns if dual else np.ones(len(problem.cost), dtype=bool)
        rows = ~dual.rows if dual else np.ones(len(problem.row_lower), dtype=bool)
        self._primal = Relaxation(problem, self.clock, columns, rows, self.node_work, self.unit)
        self._part = columns, rows
        self._gain, self._moved = np.full((2, len(self._pairs), 2), 1e-3)
        self._serial = itertools.count(0, -1)  # among equal bounds, the newest node first
        self._room = _OPEN_BYTES / (400 + len(self._pairs) / 4 + 16 * len(problem.integers))
        self._dive.append(self._child(-np.inf, np.zeros((len(self._pairs), 2), dtype=bool), None))

    @property
    def exhausted(self) -> bool:
        return self.unbounded or not (self._dive or (self._open and self._open[0].bound < self._cutoff))

    @property
    def proved(self) -> bool:
        """Whether the incumbent is optimal, or, without one, nothing lies below the cutoff."""
        return self.exhausted and self._closed >= self._cutoff

    @property
    def bound(self) -> float:
        if self.unbounded:
            return -np.inf
        return min([self.value, self._closed, *(node.bound for node in (*self._dive, *self._open[:1]))])

    @property
    def _cutoff(self) -> float:
        return self.value - self.gap * max(self.unit, abs(self.value)) if self.value < np.inf else np.inf

    def search(self, work: float = np.inf, nodes: float = np.inf, until_found: bool = False) -> ComplementarityTree:
        work, nodes, value = self.clock.work + work, self.nodes + nodes, self.value
        while not self.exhausted and self.clock.work < work and self.nodes < nodes:
            if not self._dive:
                self._dive.append(heapq.heappop(self._open))
            # The node stays listed until it is settled, so that the bound is right at an interrupt.
            node = self._dive[-1]
            children = self._explore(node) if node.bound < self._cutoff else self._close(node.bound)
            self._dive.pop()
            self._dive += reversed(children)
            if self.nodes % _DIVE == 0 and len(self._open) < self._room:
                while self._dive:
                    heapq.heappush(self._open, self._dive.pop())
            if until_found and self.value < value:
                break
        return self

    def _child(
        self, bound: float, zero: Mask, integer_bounds: Vector | None, branched: tuple[int, int, float] | None = None
    ) -> _Node:
        return _Node(bound, next(self._serial), np.packbits(zero).tobytes(), integer_bounds, branched)

    def _explore(self, node: _Node) -> list[_Node]:
        problem, pairs = self.problem, self._pairs
        zero = np.unpackbits(np.frombuffer(node.zero, np.uint8), count=2 * len(pairs)).view(bool).reshape(-1, 2)
        lower, upper = pairs.hold(zero, problem.lower, problem.upper)
        if node.integer_bounds is not None:
            lower[problem.integers] = np.maximum(lower[problem.integers], node.integer_bounds[0])
            upper[problem.integers] = np.minimum(upper[problem.integers], node.integer_bounds[1])
        self.nodes += 1
        children = self._split(node, zero, lower, upper, exact=False)
        if isinstance(children, float) and self.checked:
            children = self._split(node._replace(bound=children, branched=None), zero, lower, upper, exact=True)
        if isinstance(children, float):
            return self._fix_integers(node._replace(bound=children), zero, lower, upper)
        return children

    def _fix_integers(self, node: _Node, zero: Mask, lower: Vector, upper: Vector) -> list[_Node]:
        """An integer of 1 - 1e-13 cannot be told from one, yet beside a big-M it may be all that the node has."""
        integers = self.problem.integers
        low, high = lower[integers], upper[integers]
        if self.with_integers is not None and np.array_equal(low, high):
            return self._close(max(node.bound, self.with_integers(lower)))
        splittable = np.flatnonzero((low < high) & np.isfinite(high - low))
        if not (self.checked and len(splittable)) or self._blind_splits >= _MOST_BLIND_SPLITS:
            return self._close(node.bound)
        self._blind_splits += 1
        weights = abs(self.problem.matrix).T.row_norms()[integers]
        k = int(splittable[weights[splittable].argmax()])
        return self._branch_on_integer(node, zero, np.floor((low + high) / 2) + 0.5, k, lower, upper)

    def _close(self, bound: float) -> list[_Node]:
        self._closed = min(self._closed, bound)
        return []

    def _relax(self, lower: Vector, upper: Vector, exact: bool) -> tuple[Status, Vector, float, Vector | None]:
        """The status, the point, a bound, and the ray if there is one."""
        if not self.checked:
            status, w, value = self._primal.guess(lower, upper, self._cutoff)
            if status in (Status.SOLVED, Status.INFEASIBLE):
                return status, w, value, None
        outcome = self._primal.solve(lower, upper, self._cutoff, self.gap / 4, exact)
        return outcome.status, outcome.point, outcome.bound, outcome.ray

    def _split(self, node: _Node, zero: Mask, lower: Vector, upper: Vector, exact: bool) -> list[_Node] | float:
        """The node's children, or its bound if it has none to offer and yet is not settled."""
        problem = self.problem
        status, w, bound, ray = self._relax(lower, upper, exact)
        if node.branched and np.isfinite(gain := min(bound, self._cutoff) - node.bound):
            self._gain[node.branched[:2]] += max(gain, 0)
            self._moved[node.branched[:2]] += node.branched[2]
        node = node._replace(bound=float(max(bound, node.bound)))
        if node.bound >= self._cutoff:
            return self._close(node.bound)
        if status is Status.FAILED:
            return self._branch_blindly(node, zero) if self.node_work == np.inf else self._close(node.bound)

        tiny, at = 0.0 if exact else _ZERO, np.clip(w, lower, upper)[problem.integers]
        distance = np.where((distance := np.abs(at - np.round(at))) > tiny, distance, 0)
        # An integer with a wide range waits for the pairs: until they hold, the relaxation may not care where it is.
        narrow = distance * ((upper - lower)[problem.integers] <= _WIDE)
        if narrow.any():
            return self._branch_on_integer(node, zero, at, int(narrow.argmax()), lower, upper)

        # Sides only grow along a ray, so those that are zero one step out are zero all the way.
        far = w if ray is None else w + ray * max(1, largest(w)) / largest(ray)
        sides = np.where(zero, 0, self._pairs.sides(far))
        sides[sides <= tiny] = 0
        branching: list[_Node] | Vector | None
        if self._dual:
            branching = self._branch_on_multipliers(node, zero, sides, far, exact)
        else:
            branching = self._branch_on_pair(node, zero, sides, far, lower, upper)
        if isinstance(branching, list):
            return branching
        if distance.any():
            return self._branch_on_integer(node, zero, at, int(distance.argmax()), lower, upper)
        if branching is not None and ray is None:
            self._found(w + branching)
        elif branching is not None and ray is not None and (self.on_ray is None or self.on_ray(w + branching, ray)):
            self.unbounded, self.point = True, far + branching
            return []
        return self._close(node.bound) if node.bound >= self._cutoff else node.bound

    def _found(self, w: Vector) -> None:
        value = self.problem.value(w) if self.on_incumbent is None else self.on_incumbent(w)
        if value < self.value:
            self.value, self.point = value, w

    def _branch_on_integer(
        self, node: _Node, zero: Mask, at: Vector, k: int, lower: Vector, upper: Vector
    ) -> list[_Node]:
        down, up = np.array([[lower[self.problem.integers], upper[self.problem.integers]]] * 2)
        down[1, k], up[0, k] = np.floor(at[k]), np.ceil(at[k])
        return [self._child(node.bound, zero, side) for side in ((down, up) if at[k] % 1 < 0.5 else (up, down))]

    def _branch_on_pair(
        self, node: _Node, zero: Mask, sides: Vector, w: Vector, lower: Vector, upper: Vector
    ) -> list[_Node] | Vector:
        """If every pair holds, zeros, since w lacks nothing to be a solution."""
        violated = sides.min(axis=1) > 0
        if not violated.any():
            return 0 * w
        if self.nodes >= self._next_rounding:
            self._round(self._pairs.smaller(w), w, lower, upper)
            self._alternate_between_sides(w, node.bound)
        estimate = sides * self._gain / self._moved
        pair = int(np.where(violated, estimate.prod(axis=1), -1).argmax())
        return [self._hold(node, zero, pair, side, sides[pair, side]) for side in np.argsort(estimate[pair]).tolist()]

    def _branch_on_multipliers(
        self, node: _Node, zero: Mask, sides: Vector, w: Vector, exact: bool
    ) -> list[_Node] | Vector | None:
        """One child for each slack of a blocking set. The k-th also has the multipliers before it at zero.

        If there is no such set, the multipliers that make w a solution, or None if they cannot be found.
        """
        assert self._dual
        each, side = np.arange(len(self._pairs)), self._dual.side
        slack, barred = sides[each, 1 - side], zero[each, side]
        loose = slack > 0
        gain = slack * (self._gain / self._moved)[each, 1 - side]
        room = min(self._cutoff - node.bound, gain.max() / 2 or 1)
        # A child that raises the bound by little will grow a large subtree, and so has a high price.
        price = np.where(barred, 0, np.where(loose, 1 / (gain / room + 0.02), np.inf))
        status, blocking = self._dual.blocking(price, exact)
        if status is not Status.SOLVED:
            status, dual, _ = self._dual.cheapest(0 * slack, barred | loose)
            return dual if status is Status.SOLVED else self._branch_blindly(node, zero) if exact else None
        if len(blocking) and self.nodes >= self._next_rounding:
            self._alternate_with_multipliers(w, node.bound)
        children, zero = [], zero.copy()
        for pair in blocking[np.argsort(-gain[blocking], kind="stable")].tolist():
            children.append(self._hold(node, zero, pair, 1 - int(side[pair]), slack[pair]))
            zero[pair, side[pair]] = True
        return children[::-1]

    @cached_property
    def _scout(self) -> Relaxation:
        return Relaxation(self.problem, self.clock, *self._part, self.node_work, self.unit)

    def _alternate_with_multipliers(self, w: Vector, value: float) -> None:
        assert self._dual
        if found := alternation.with_multipliers(self.problem, self._dual, self._scout, w, self._cutoff - value):
            zero, point, multipliers = found
            self._round(zero, point, self.problem.lower, self.problem.upper, multipliers)

    def _alternate_between_sides(self, w: Vector, value: float) -> None:
        """Each try costs many nodes' work, so they grow rarer."""
        due = self.nodes >= self._alternations**2 * _ROUNDING_EVERY / 4
        if not (due and -np.inf < value < self._cutoff and self._apart):
            return
        self._alternations += 1
        room = self._cutoff - value if self._cutoff < np.inf else max(1, abs(value))
        if (zero := alternation.between_sides(self.problem, self._scout, w, room, self._alternations % 2)) is not None:
            self._round(zero, w, self.problem.lower, self.problem.upper)

    @cached_property
    def _apart(self) -> bool:
        return alternation.sides_are_apart(self.problem)

    def _hold(self, node: _Node, zero: Mask, pair: int, side: int, distance: float) -> _Node:
        zero = zero.copy()
        zero[pair, side] = True
        return self._child(node.bound, zero, node.integer_bounds, (pair, side, distance) if distance else None)

    def _branch_blindly(self, node: _Node, zero: Mask) -> list[_Node]:
        """The relaxation gave no usable answer here, so split it on any open pair, or give up the proof."""
        undecided = np.flatnonzero(~zero.any(axis=1))
        if not len(undecided):
            return self._close(node.bound)
        return [self._hold(node, zero, int(pair), side, 0) for pair in undecided[:1] for side in (0, 1)]

    def _round(self, zero: Mask, w: Vector, lower: Vector, upper: Vector, dual: Vector | float = 0.0) -> None:
        """Try for an incumbent on one whole branch."""
        self._next_rounding = self.nodes + _ROUNDING_EVERY
        lower, upper = self._pairs.hold(zero, lower, upper)
        integers = self.problem.integers
        if np.all((lower[integers] <= w[integers] + _ZERO) & (w[integers] - _ZERO <= upper[integers])):
            lower[integers] = upper[integers] = np.round(w[integers])
            status, point, value = self._primal.guess(lower, upper, self._cutoff)
            if status is Status.SOLVED and value < self._cutoff:
                self._found(point + dual)
