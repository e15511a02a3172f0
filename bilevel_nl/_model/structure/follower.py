"""The structure of one follower: its kind, its independent parts, what links it to x, and whether F opposes it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from functools import cached_property

import numpy as np

from bilevel_nl._model.algebra.convexity import LimitedRows
from bilevel_nl._model.algebra.definiteness import is_semidefinite
from bilevel_nl._model.algebra.sparse import Indices, Sparse, Vector, indices
from bilevel_nl._model.bilevel import Bilevel, Player
from bilevel_nl._model.pieces import Splitter

from .opposition import ZeroSum, is_linear_once_terms_cancel, is_opposed_by_block, zero_sum_of

_LONG_NORM = 20  # entries; the time to build its Hessian grows faster than their square, to seconds at 200
# Blocks that are tested together, or put in one MILP. Many small knapsacks in one tree multiply each other's nodes.
_BLOCKS_IN_A_BATCH = 16


class FollowerKind(Enum):
    """The problem that a follower faces, whatever the leader does."""

    LINEAR = auto()  # an LP, whose costs, coefficients and limits may move with x
    QUADRATIC = auto()  # a convex QP
    CONVEX = auto()  # any other that is known to be convex
    NONCONVEX = auto()  # one that is not known to be; it may still be convex at some x
    INTEGER = auto()  # one with integer variables
    VARIATIONAL = auto()  # a variational inequality, which has no objective


class FollowerStructure:
    """`player` is one of the problem's players, or a part or a piece of one. `convex` is given if it is known."""

    def __init__(self, bilevel: Bilevel, player: Player, convex: bool | None = None) -> None:
        self.bilevel = bilevel
        self.player = player
        self._inherited_convexity = convex
        self._last_convexity_at_x = b"", False  # each kind of follower asks in turn
        self._others_by_batch: dict[int, dict[int, FollowerStructure]] = {}

    @cached_property
    def kind(self) -> FollowerKind:
        if len(self.player.integers):
            return FollowerKind.INTEGER
        if self.player.objective is None:
            return FollowerKind.VARIATIONAL
        if self.is_linear:
            return FollowerKind.LINEAR
        if not self.is_convex:
            return FollowerKind.NONCONVEX
        if self.is_at_most_quadratic:
            return FollowerKind.QUADRATIC
        return FollowerKind.CONVEX

    # The form of its functions in its own variables. These facts ignore integrality.

    @cached_property
    def is_polyhedral(self) -> bool:
        """Whether its rows are linear at each x. Every best response of a smooth follower then has multipliers."""
        player = self.player
        if player.norms is not None and player.norms.is_in_row.any():  # which spares a dense Hessian
            return False
        return player.rows.degree_in(player.variables) == 1

    @cached_property
    def _degree(self) -> float:
        objective = self.player.objective
        if objective is None or self.player.norms is not None or not self.is_polyhedral:
            return np.inf
        return objective.degree_in(self.player.variables)

    @property
    def is_linear(self) -> bool:
        """Whether it faces an LP or a MILP at each x."""
        return self._degree == 1

    @property
    def is_at_most_quadratic(self) -> bool:
        """Whether it faces linear rows and a linear or quadratic objective, convex or not, at each x."""
        return self._degree <= 2

    @property
    def has_constant_costs(self) -> bool:
        """Whether it is linear, with costs that do not move with x. Its gradient alone would hide a jump."""
        return self.is_linear and not len(self.player.field.pattern.row)

    @property
    def has_long_norms(self) -> bool:
        """Whether it has a norm whose dense Hessian takes long to build, so that only the polar form is cheap."""
        norms = self.player.norms
        return norms is not None and bool(np.bincount(norms.norm_of).max() > _LONG_NORM)

    # Convexity

    @cached_property
    def is_convex(self) -> bool:
        """Whether it is known to be, at every x. Of a variational inequality, this speaks of its set."""
        if self._inherited_convexity is not None:
            return self._inherited_convexity
        if self._is_convex_as_a_whole:
            return True
        if len(self.player.integers) or not self._can_be_split:
            return False
        # It is then a sum of convex functions, on a product of convex sets.
        return all(piece.is_convex for batch in self.sort_blocks() for piece in batch.values())

    @cached_property
    def _is_convex_as_a_whole(self) -> bool:
        return self._inherited_convexity or self._is_convex_within(self.bilevel.lower, self.bilevel.upper)

    def is_convex_at(self, z: Vector) -> bool:
        """At z's x alone: x * y^2 is convex only for some."""
        if self.is_convex:
            return True
        if len(self.player.integers):
            return False
        if self.pieces:
            return all(piece.is_convex_at(z[piece.player.whereabouts.columns]) for piece in self.pieces)
        lower, upper = self.bilevel.holding(z, self.player.variables)
        if lower.tobytes() != self._last_convexity_at_x[0]:
            self._last_convexity_at_x = lower.tobytes(), self._is_convex_within(lower, upper)
        return self._last_convexity_at_x[1]

    def _is_convex_within(self, lower: Vector, upper: Vector) -> bool:
        """Within these bounds, or else within those that its rows imply: a sum of flows is not negative."""
        if self._is_convex_on_box(lower, upper):
            return True
        if not len(self.player.rows):
            return False
        return self._is_convex_on_box(*self.bilevel.implied_for(self.player, lower, upper))

    def _is_convex_on_box(self, lower: Vector, upper: Vector) -> bool:
        player = self.player
        if len(player.integers):
            return False
        if self.is_linear:
            return True
        if player.objective is None and self.is_polyhedral:
            return True
        if self.is_at_most_quadratic and (hessian := self._constant_hessian) is not None:
            return is_semidefinite(hessian)
        limits = self.bilevel.row_lower[player.row_indices], self.bilevel.row_upper[player.row_indices]
        return player.convexity is not None and player.convexity.holds(lower, upper, LimitedRows(player.rows, *limits))

    @property
    def _constant_hessian(self) -> Sparse | None:
        """Of its objective in its own variables, if that is the same everywhere."""
        field = self.player.field
        if field.curved.any():
            return None
        return field.linear.take_columns(self.player.variables)

    @cached_property
    def has_convex_quadratic_objective(self) -> bool:
        """Whether its objective is at most quadratic in all variables together, and convex in its own."""
        objective = self.player.objective
        if objective is None or objective.degree_in(np.arange(objective.n)) > 2:
            return False
        y = self.player.variables
        hessian = objective.hessian(np.zeros(objective.n))
        return is_semidefinite(hessian.take_rows(y).take_columns(y))

    @cached_property
    def has_definite_hessian(self) -> bool:
        """Whether its objective is a strictly convex quadratic. On a convex set it then has one best response."""
        hessian = None if self.player.objective is None else self._constant_hessian
        return hessian is not None and is_semidefinite(hessian, strictly=True)

    # Independent parts

    @cached_property
    def part_of(self) -> Indices:
        """For each of its variables, the number of its part, from 0: a commodity, a consumer or a fold.

        No row and no term of its objective joins two parts.
        """
        player = self.player
        y = player.variables
        by_rows = player.rows.pattern.take_columns(y)
        norms = player.norms
        if norms is None or player.objective is None:
            links = [by_rows, player.field.pattern.take_columns(y) + Sparse.identity(len(y))]
        else:  # which spares a dense Hessian
            by_gradient = norms.objective.gradient_functions(y).pattern.take_columns(y) + Sparse.identity(len(y))
            entries = norms.arguments.pattern.take_columns(y)
            links = [by_rows, by_gradient, Sparse.of((len(norms), len(y)), norms.norm_of[entries.row], entries.column)]
        if player.terms is not None:  # a jump joins variables without showing in any derivative
            links.append(player.terms.take_columns(y))
        blocks = Sparse.stack(links).blocks()[: len(y)]
        _, numbers = np.unique(blocks, return_inverse=True)
        return numbers

    @cached_property
    def _block_of(self) -> Indices:
        """For each of its variables, the number of its member if it has several, and otherwise of its part."""
        player = self.player
        if len(player.members) < 2:
            return self.part_of
        block_of = np.zeros(self.bilevel.n, dtype=np.intp)
        for block, member in enumerate(player.members):
            block_of[member.variables] = block
        return block_of[player.variables]

    @property
    def _can_be_split(self) -> bool:
        player = self.player
        return player.objective is not None and player.formulas is not None and bool(self._block_of.any())

    @cached_property
    def _splitter(self) -> Splitter:
        return Splitter(self.bilevel, self.player, self._block_of)

    def piece(self, blocks: Sequence[int], convex: bool | None = None) -> FollowerStructure:
        """Some of its members, or of the parts of its only one, as a small problem."""
        return FollowerStructure(*self._splitter.cut(blocks), convex)

    @cached_property
    def pieces(self) -> list[FollowerStructure]:
        """What it is best solved in; none if that is as a whole.

        All its smooth convex blocks make one piece, which is cut again only if it has norms. MILPs go in batches, and
        any other block is alone.
        """
        others = {block: piece for batch in self.sort_blocks() for block, piece in batch.items()}
        if not others:
            return self._apart_by_norms()
        easy = [block for block in np.flatnonzero(~self._splitter.has_integers).tolist() if block not in others]
        return [self.piece(easy, convex=True), *others.values()] if easy else list(others.values())

    def _apart_by_norms(self) -> list[FollowerStructure]:
        """Of smooth convex blocks: those with norms, and those without.

        The solve for cones would stop early on a flat part, and would not see that one has no best response.
        """
        player = self.player
        if player.norms is None or not self._can_be_split:
            return []
        in_norms = player.norms.arguments.pattern.take_columns(player.variables).column
        conic = np.unique(self._block_of[in_norms])
        plain = np.setdiff1d(self._block_of, conic)
        if not (len(conic) and len(plain)):
            return []
        return [self.piece(blocks.tolist(), convex=True) for blocks in (conic, plain)]

    @property
    def _is_smooth_and_convex(self) -> bool:
        player = self.player
        if player.objective is None or len(player.integers):
            return False
        return player.objective.smooth and player.rows.smooth and self._is_convex_as_a_whole

    def sort_blocks(self) -> Iterator[dict[int, FollowerStructure]]:
        """The pieces that are not smooth and convex, by their first blocks. A batch at a time, so a caller can stop."""
        if self._is_smooth_and_convex or not self._can_be_split:
            return
        has_integers = self._splitter.has_integers
        if has_integers.any() and self.is_linear and self._splitter.count <= _BLOCKS_IN_A_BATCH:
            return
        for batch in _batches(np.flatnonzero(~has_integers)) + _batches(np.flatnonzero(has_integers)):
            if batch[0] not in self._others_by_batch:
                self._others_by_batch[batch[0]] = self._others_among(batch)
            yield self._others_by_batch[batch[0]]

    def _others_among(self, batch: list[int]) -> dict[int, FollowerStructure]:
        together = self.piece(batch)
        if together._is_smooth_and_convex:
            return {}
        if len(batch) == 1 or (len(together.player.integers) and together.is_linear):
            return {batch[0]: together}
        alone = {block: self.piece([block]) for block in batch}
        return {block: piece for block, piece in alone.items() if not piece._is_smooth_and_convex}

    # Linking variables: those of others on which its best response depends

    @cached_property
    def linking_in_rows(self) -> Indices:
        """Those that move its feasible set."""
        player = self.player
        has_limit = np.isfinite(self.bilevel.row_lower) | np.isfinite(self.bilevel.row_upper)
        pattern = player.rows.pattern
        columns = pattern.column[has_limit[player.row_indices][pattern.row]]
        return indices(np.setdiff1d(columns, player.variables))

    @cached_property
    def linking_in_objective(self) -> Indices:
        """Those that move its marginal costs, or a jump in its objective."""
        field = self.player.field
        moving = field.pattern if field.curved.any() else field.linear.canonical()
        columns = moving.column
        if self.player.terms is not None:  # a jump moves with x without showing in any derivative
            columns = np.r_[columns, self.player.terms.column]
        return indices(np.setdiff1d(columns, self.player.variables))

    @cached_property
    def linking(self) -> Indices:
        return indices(np.union1d(self.linking_in_rows, self.linking_in_objective))

    # Opposed aims

    @cached_property
    def zero_sum(self) -> ZeroSum | None:
        """If F = -w f + terms without its variables, for a linear F and some w > 0."""
        field = self.player.field
        objective = self.bilevel.objective
        if not self.is_at_most_quadratic or field.curved.any() or len(field.linear.canonical().value):
            return None
        if not is_linear_once_terms_cancel(objective):
            return None
        return zero_sum_of(*self._costs, is_linear_as_written=self.has_constant_costs and not objective.curved[0])

    @property
    def is_opposed(self) -> bool:
        """Whether F is exactly zero-sum with f, or so with each of its blocks, which may have its own weight."""
        if not self.has_constant_costs or self.bilevel.objective.curved[0]:
            return False
        if self.zero_sum is not None and self.zero_sum.is_exact:
            return True
        return is_opposed_by_block(*self._costs, self._block_of)

    @property
    def _costs(self) -> tuple[Vector, Vector]:
        """Of its variables at the origin, in F and in f."""
        origin = np.zeros(self.bilevel.n)
        return self.bilevel.objective.gradient(origin)[self.player.variables], self.player.field(origin)


def _batches(blocks: Indices) -> list[list[int]]:
    return [blocks[first : first + _BLOCKS_IN_A_BATCH].tolist() for first in range(0, len(blocks), _BLOCKS_IN_A_BATCH)]
