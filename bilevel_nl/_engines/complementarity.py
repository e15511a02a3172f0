"""Branch-and-bound on complementarity pairs and integers, with no big-M.

After Bard and Moore (SIAM J. Sci. Stat. Comput. 11, 1990). It departs from them in three ways. Where the
multipliers form a block of their own, that block is a second LP which picks the pairs to branch on
(multipliers.py); pseudo-costs weigh the pairs; and the depth-first search returns to the least bound now and then.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._clock import Clock
from .._model.mpec import Lpec
from .._model.sparse import Mask, Vector
from . import alternation
from .multipliers import find_multipliers
from .outcome import Status
from .relaxation import Relaxation

_ZERO = 1e-9  # a side this small is zero, and a value this near an integer is one
_OPEN_BYTES = 2e8  # past this much memory in open nodes, the search goes depth first and opens few more
_ROUNDING_EVERY = 30  # nodes
_DIVE = 50  # nodes


class _Node(NamedTuple):
    bound: float
    serial: int
    zero: bytes  # which sides are held at zero, as packed bits
    integer_bounds: Vector | None
    branched: tuple[int, int, float] | None  # pair, side, and how far that side had to move


@dataclass
class Tree:
    """The state of a search, which can be run in instalments."""

    problem: Lpec
    clock: Clock
    value: float = np.inf  # of the incumbent, or a cutoff
    point: Vector | None = None
    gap: float = 1e-8  # relative to max(1, |value|)
    node_work: float = np.inf  # a node that takes more is given up, and the proof with it
    on_incumbent: Callable[[Vector], bool] | None = None  # returns whether to accept it
    nodes: int = 0
    unbounded: bool = False
    _open: list[_Node] = field(default_factory=list)
    _dive: list[_Node] = field(default_factory=list)
    _next_rounding: int = 0
    _alternations: int = 0
    _lost: float = np.inf  # the least bound of the nodes that could not be settled

    def __post_init__(self) -> None:
        problem, self._pairs = self.problem, self.problem.pairs
        self._dual = dual = find_multipliers(problem, self.clock)
        columns = ~dual.columns if dual else np.ones(len(problem.cost), dtype=bool)
        rows = ~dual.rows if dual else np.ones(len(problem.row_lower), dtype=bool)
        self._primal = Relaxation(problem, self.clock, columns, rows, self.node_work)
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
        return self.exhausted and self._lost >= self._cutoff

    @property
    def bound(self) -> float:
        return min([self.value, self._lost, *(node.bound for node in (*self._dive, *self._open[:1]))])

    @property
    def _cutoff(self) -> float:
        return self.value - self.gap * max(1, abs(self.value)) if self.value < np.inf else np.inf

    def search(self, work: float = np.inf, nodes: float = np.inf, until_found: bool = False) -> Tree:
        work, nodes, value = self.clock.work + work, self.nodes + nodes, self.value
        while not self.exhausted and self.clock.work < work and self.nodes < nodes:
            if not self._dive:
                self._dive.append(heapq.heappop(self._open))
            # The node stays listed until it is settled, so that the bound is right at an interrupt.
            children = self._explore(self._dive[-1]) if self._dive[-1].bound < self._cutoff else []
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
        self._primal.program.set_cutoff(self._cutoff)
        status, w, value = self._primal.solve(lower, upper)
        if node.branched and np.isfinite(gain := min(value, self._cutoff) - node.bound):
            self._gain[node.branched[:2]] += max(gain, 0)
            self._moved[node.branched[:2]] += node.branched[2]
        if status is Status.INFEASIBLE or (status is Status.SOLVED and value >= self._cutoff):
            return []
        far = w
        if status is not Status.SOLVED:
            if status is Status.FAILED and self.node_work < np.inf:
                self._lost = min(self._lost, node.bound)
                return []
            if (half_line := self._primal.half_line()) is None:
                return self._branch_blindly(node, zero)
            # Sides only grow along the ray, so those that are zero one step out are zero all the way.
            w, far, value = half_line[0], half_line[0] + half_line[1], -np.inf

        distance = np.abs(w[problem.integers] - np.round(w[problem.integers]))
        if distance.max(initial=0) > _ZERO:
            k = int(distance.argmax())
            down, up = np.array([[lower[problem.integers], upper[problem.integers]]] * 2)
            down[1, k], up[0, k] = np.floor(at := w[problem.integers[k]]), np.ceil(at)
            return [self._child(value, zero, side) for side in ((down, up) if at % 1 < 0.5 else (up, down))]
        branch = self._branch_on_multipliers if self._dual else self._branch_on_pair
        children = branch(node._replace(bound=value), zero, far, lower, upper)
        if children is None:
            return self._branch_blindly(node, zero)
        return children

    def _found(self, w: Vector, value: float) -> bool:
        if value == -np.inf:
            self.unbounded, self.point = True, w
        elif self.on_incumbent is None or self.on_incumbent(w):
            if value < self.value:
                self.value, self.point = value, w
        else:
            return False
        return True

    def _branch_on_pair(self, node: _Node, zero: Mask, w: Vector, lower: Vector, upper: Vector) -> list[_Node] | None:
        sides = np.where(zero, 0, self._pairs.sides(w))
        violated = sides.min(axis=1) > _ZERO
        if not violated.any():
            return [] if self._found(w, node.bound) else None
        if self.nodes >= self._next_rounding:
            self._round(self._pairs.smaller(w), w, lower, upper)
            self._alternate_between_sides(w, node.bound)
        estimate = sides * self._gain / self._moved
        pair = int(np.where(violated, estimate.prod(axis=1), -1).argmax())
        return [self._hold(node, zero, pair, side, sides[pair, side]) for side in np.argsort(estimate[pair]).tolist()]

    def _branch_on_multipliers(
        self, node: _Node, zero: Mask, w: Vector, lower: Vector, upper: Vector
    ) -> list[_Node] | None:
        """One child for each slack of a blocking set. The k-th also has the multipliers before it at zero."""
        assert self._dual
        each, side = np.arange(len(self._pairs)), self._dual.side
        slack, barred = np.where(zero, 0, self._pairs.sides(w))[each, 1 - side], zero[each, side]
        loose = slack > _ZERO
        gain = slack * (self._gain / self._moved)[each, 1 - side]
        room = min(self._cutoff - node.bound, gain.max() / 2 or 1)
        # A child that raises the bound by little will grow a large subtree, and so has a high price.
        status, blocking = self._dual.blocking(np.where(barred, 0, np.where(loose, 1 / (gain / room + 0.02), np.inf)))
        if status is not Status.SOLVED:
            status, dual, _ = self._dual.cheapest(0 * slack, barred | loose)
            return [] if status is Status.SOLVED and self._found(w + dual, node.bound) else None
        if len(blocking) and self.nodes >= self._next_rounding:
            self._alternate_with_multipliers(w, node.bound)
        children, zero = [], zero.copy()
        for pair in blocking[np.argsort(-gain[blocking], kind="stable")].tolist():
            children.append(self._hold(node, zero, pair, 1 - int(side[pair]), slack[pair]))
            zero[pair, side[pair]] = True
        return children[::-1]

    @cached_property
    def _scout(self) -> Relaxation:
        return Relaxation(self.problem, self.clock, *self._part, self.node_work)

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
            self._lost = min(self._lost, node.bound)
        return [self._hold(node, zero, int(pair), side, 0) for pair in undecided[:1] for side in (0, 1)]

    def _round(self, zero: Mask, w: Vector, lower: Vector, upper: Vector, dual: Vector | float = 0.0) -> None:
        """Try for an incumbent on one whole branch."""
        self._next_rounding = self.nodes + _ROUNDING_EVERY
        lower, upper = self._pairs.hold(zero, lower, upper)
        integers = self.problem.integers
        if np.all((lower[integers] <= w[integers] + _ZERO) & (w[integers] - _ZERO <= upper[integers])):
            lower[integers] = upper[integers] = np.round(w[integers])
            status, point, value = self._primal.solve(lower, upper)
            if status is Status.SOLVED and value < self._cutoff:
                self._found(point + dual, value)
