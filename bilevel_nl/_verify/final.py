"""The final check: the file's rows, bounds, pairs and integers, and each follower solved afresh.

It takes a point and nothing else from the method that found it. original.py repeats it without presolve.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_nl._backends.outcome import Outcome, Status
from bilevel_nl._follower.kinds.table import follower_at
from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._io.problem import VAR
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers, Placement
from bilevel_nl._model.model import Model

from .feasibility import check_feasibility
from .members import JointGains, allowed_in_file, joint_gains
from .prices import check_prices
from .verdict import Verdict

_INTERIOR_FOR_IPOPT = 1e-10  # by which a nonlinear follower's rows are widened; a tenth of what a response may miss


def check(model: Model, players: list[PlayerSolver], z: Vector, thorough: bool = True) -> Verdict:
    """Without `thorough`, a nonconvex follower is searched only briefly, and a pass is provisional."""
    feasibility = check_feasibility(model, z)
    if not feasibility.passed:
        return feasibility
    optimality = check_followers(model, players, z, thorough, feasibility.violation)
    if not optimality.passed:
        return optimality
    wrong_prices = check_prices(model, players, z)
    return optimality if wrong_prices is None else wrong_prices


def check_followers(
    model: Model, players: list[PlayerSolver], z: Vector, thorough: bool = True, violation: float = 0.0
) -> Verdict:
    """Each with the others held at z, which is what an equilibrium asks."""
    _, objectives = model.objectives(z)
    sizes_in_file = np.array([abs(objective or 0) for objective in objectives])
    verdict = Verdict(violation=violation)
    for solver in players:
        of_player = _PlayerCheck(model, solver, z, sizes_in_file, thorough).verdict()
        if not of_player.passed:
            return replace(of_player, violation=violation)
        verdict = _both(verdict, of_player)
    return verdict


def _both(first: Verdict, second: Verdict) -> Verdict:
    """Of two that have passed."""
    return replace(
        first,
        gain=max(first.gain, second.gain),
        proved=first.proved and second.proved,
        lost_to_rounding=first.lost_to_rounding or second.lost_to_rounding,
        why=first.why or second.why,
        library=first.library or second.library,
    )


class _Judged(NamedTuple):
    """The verdict on a piece, which lies at this place in the whole player."""

    verdict: Verdict
    solver: PlayerSolver
    place: Placement


class _PlayerCheck:
    """Each member by its own allowance: many at once where one solve proves that, and otherwise alone."""

    def __init__(self, model: Model, solver: PlayerSolver, z: Vector, sizes_in_file: Vector, thorough: bool) -> None:
        self._model = model
        self._solver = solver
        self._z = z
        self._sizes_in_file = sizes_in_file
        self._thorough = thorough

    def verdict(self) -> Verdict:
        """Once a member is seen to move, the rest are searched only briefly, so as to give all that would."""
        everything = Placement(np.arange(len(self._z)), np.arange(len(self._solver.player.rows)))
        verdict = Verdict()
        moving = []
        for judged in self._judge(self._solver, everything):
            if judged.verdict.passed:
                verdict = _both(verdict, judged.verdict)
            elif judged.verdict.better is None:
                return judged.verdict
            else:
                moving.append(judged)
                self._thorough = False
        if not moving:
            return verdict
        moving.sort(key=self._relative_gain, reverse=True)
        first = moving[0]
        return first.verdict if first.solver is self._solver else replace(first.verdict, better=self._joined(moving))

    def _relative_gain(self, judged: _Judged) -> float:
        assert judged.verdict.better is not None
        (number, *_), _ = judged.verdict.better
        return judged.verdict.gain / max(1, self._sizes_in_file[number])

    def _judge(self, solver: PlayerSolver, place: Placement) -> Iterator[_Judged]:
        members = solver.player.members
        z = self._z[place.columns]
        sizes = self._sizes_in_file[[member.number for member in members]]
        if len(members) == 1:
            verdict = _check_alone(self._model, solver, z, place, sizes[0], self._thorough)
            if verdict.why and solver is not self._solver:
                verdict = replace(verdict, why=f"for {members[0].label} {verdict.why}")
            yield _Judged(verdict, solver, place)
            return

        smaller: Iterable[PlayerSolver] = solver.pieces
        if not smaller:
            in_doubt = np.ones(len(members), dtype=bool)
            if (gains := joint_gains(solver, z, sizes)) is not None:
                in_doubt = ~(gains.most <= gains.allowed)
                verdict = _joint_verdict(self._model, solver, place, gains, sizes)
                yield _Judged(verdict, solver, place)
                if not verdict.passed:
                    return
            smaller = solver.subgroups(in_doubt)
        for piece in smaller:
            columns, rows = piece.player.whereabouts
            yield from self._judge(piece, Placement(place.columns[columns], place.rows[rows]))

    def _joined(self, moving: list[_Judged]) -> tuple[tuple[int, ...], Outcome]:
        """One response of all these, with their objectives' value and the multipliers of their rows alone."""
        point = self._z.copy()
        multipliers = Multipliers(np.zeros(len(self._solver.player.rows)), np.zeros(len(point)))
        numbers: list[int] = []
        responses = []
        for verdict, solver, place in moving:
            assert verdict.better is not None
            own_numbers, response = verdict.better
            placed = replace(solver.player, place=place)
            placed.put(response.point, point)
            placed.put_multipliers(response.multipliers, multipliers)
            numbers += own_numbers
            responses.append(response)
        rows = np.sort(np.concatenate([judged.place.rows for judged in moving]))
        status = Status.SOLVED if all(response.solved for response in responses) else Status.FAILED
        value = sum(response.value for response in responses)
        return tuple(numbers), Outcome(status, point, value, replace(multipliers, rows=multipliers.rows[rows]))


def _joint_verdict(model: Model, solver: PlayerSolver, place: Placement, gains: JointGains, sizes: Vector) -> Verdict:
    """On the members that one solve decides. A pass says nothing of those whose most gain is above their allowance."""
    members = solver.player.members
    scales = np.abs([member.scale for member in members])
    least_gains = np.maximum(gains.least, 0) / scales

    def better(first: int) -> tuple[tuple[int, ...], Outcome]:
        return tuple(member.number for member in members[first:] + members[:first]), gains.response

    is_gaining = gains.least > gains.allowed
    if is_gaining.any():
        first = int(np.where(is_gaining, least_gains / np.maximum(1, sizes), -1).argmax())
        return _would_move(members[first].label, float(least_gains[first]), better(first))
    if gains.moved is not None:
        owner = next(k for k, member in enumerate(members) if gains.moved in member.variables)
        name = model.problem.name(VAR, int(place.columns[gains.moved]))
        return _would_move(members[owner].label, float(least_gains[owner]), better(owner), name)
    is_proved = gains.most <= gains.allowed
    return Verdict(gain=float((gains.most / scales)[is_proved].max(initial=0)), library=gains.library)


def _would_move(label: str, gain: float, better: tuple[tuple[int, ...], Outcome], variable: str = "") -> Verdict:
    fault = f"{label} gains by moving {variable}" if variable else f"{label} gains {gain:.1e} by moving"
    return Verdict(fault, gain=gain, better=better)


def _check_alone(
    model: Model, solver: PlayerSolver, z: Vector, place: Placement, size_in_file: float, thorough: bool
) -> Verdict:
    """With f its value at z, and phi its least value at that x, solving afresh gives  bound <= phi <= least.

    So  f - least <= gain <= f - bound.  The point fails if the first exceeds what is allowed, and is proved if the
    last does not. Between those it passes as searched. `size_in_file` is |f| as the user wrote it.
    """
    player = solver.player
    follower = follower_at(solver, z)
    scale = abs(player.scale)
    f, terms = follower.value_and_terms()
    allowed = min(follower.allowed_gain(), float(allowed_in_file(scale, size_in_file, terms)))

    finding = follower.finding(f - allowed, thorough)
    if finding.least == np.inf and finding.response.status is not Status.UNBOUNDED:
        finding = replace(follower, solver=_widened_to_hold(solver, z)).finding(f - allowed, thorough)
    if finding.response.status is Status.UNBOUNDED:
        fault = f"{player.label} has no best reply, since its problem is unbounded"
        return Verdict(fault, gain=np.inf, has_no_best_response=True)
    if finding.least == np.inf:
        return Verdict(f"{player.label}'s problem could not be solved", gain=np.inf)

    least_gain = max(f - finding.least, 0) / scale
    better = (player.members[0].number,), finding.response
    if not f - finding.least <= allowed:
        return _would_move(player.label, least_gain, better)
    if finding.moved is not None:
        return _would_move(player.label, least_gain, better, model.problem.name(VAR, int(place.columns[finding.moved])))

    most_gain = (f - finding.bound) / scale
    if f - finding.bound <= allowed:
        return Verdict(gain=max(least_gain, most_gain), library=finding.library)

    why = finding.why
    if not why:
        why = "rounding leaves no bound" if follower.provable else "it is not known to be convex and smooth"
    if np.isfinite(finding.bound):
        why += f"; it gains at most {most_gain:.1e}"
    return Verdict(gain=least_gain, proved=False, lost_to_rounding=follower.provable, why=why)


def _widened_to_hold(solver: PlayerSolver, z: Vector) -> PlayerSolver:
    """The player with its rows widened to hold at z, for an x at which its set is empty by a rounding error.

    A wider set can only lower phi, so no gain is hidden.
    """
    values = solver.player.rows(z)
    lower, upper = solver.row_bounds
    margin = 0 if solver.structure.is_at_most_quadratic else _INTERIOR_FOR_IPOPT
    widened = copy.copy(solver)
    widened.row_bounds = np.minimum(lower - margin, values), np.maximum(upper + margin, values)
    return widened
