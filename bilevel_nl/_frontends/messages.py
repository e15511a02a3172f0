"""What a run tells its user: the summary that opens the log, and the lines below a result's headline."""

from __future__ import annotations

import numpy as np

from bilevel_nl import __version__
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._io.problem import ROW
from bilevel_nl._model.bilevel import Member
from bilevel_nl._model.model import Model
from bilevel_nl._model.partition import listing
from bilevel_nl._model.presolve.chain import Presolved
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Gate
from bilevel_nl._verify.incumbent import Answer

# In units of the incumbent's tie between values of F. Another best response must be worse for the leader by more than
# this to be reported, so that the inaccuracy of the two solves is not.
_HARMFUL_TIE_MARGIN = 10
_COUPLING_ROWS_NAMED = 3  # enough to recognise them, in a message that stays short
_MOST_LISTED_OBJECTIVES = 5  # of followers; that many still fit on a line
_OBJECTIVES_BEFORE_A_SUMMARY = 3  # where there are more

_METHODS_WITHOUT_ITERATIONS = ("auto", "bb", "bc", "mlb")  # their history is not a count of iterations


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def problem_summary(model: Model) -> str:
    problem = model.problem
    followers = model.partition.followers
    follower_variables = sum(len(follower.variables) for follower in followers)
    follower_rows = sum(len(follower.rows) + len(follower.mapping) for follower in followers)

    leader_rows = model.m - follower_rows - len(problem.complements)
    counts = [_counted(model.n - follower_variables, "variable"), _counted(leader_rows, "row")]
    if problem.complements:
        counts.append(_counted(len(problem.complements), "pair"))
    if problem.integers:
        counts.append(_counted(len(problem.integers), "integer"))
    of_leader = ", ".join(counts)
    if not followers:
        kind = "MPEC" if problem.complements else "single-level problem"
        return f"bilevel_nl {__version__}: {kind} with {of_leader}."

    lower_level = "follower" if len(followers) == 1 else f"{len(followers)} followers"
    of_followers = f"{_counted(follower_variables, 'variable')}, {_counted(follower_rows, 'row')}"
    return f"bilevel_nl {__version__}: bilevel problem. Leader: {of_leader}; {lower_level}: {of_followers}."


def presolve_summary(model: Model) -> str:
    if not isinstance(model, Presolved):
        return "Presolve: nothing to rewrite."
    removed = [_counted(count, noun) for noun, count in sorted(model.counts.items()) if noun not in ("cone", "kink")]
    parts = [f"removed {', '.join(removed)}"] if removed else []
    if rewritten := [_counted(model.counts[noun], noun) for noun in ("cone", "kink") if model.counts[noun]]:
        parts.append(f"rewrote {', '.join(rewritten)}")
    left = f"{_counted(model.n, 'variable')} and {_counted(len(model.bilevel.rows), 'row')}"
    return f"Presolve: {'; '.join(parts)}; {left} left."


def values_line(run: Run, answer: Answer) -> str:
    method = run.options.method
    parts = [_objective_values(run.model, answer)]
    if method == "auto":
        parts.append(f"method {answer.method} (chosen by auto)")
    else:
        parts.append(f"method {answer.method}")
    if run.gate.bound is not None and not run.gate.proved:
        parts.append(run.gate.standing())
    if method not in _METHODS_WITHOUT_ITERATIONS:
        parts.append(_counted(len(run.progress.history), "iteration"))
    parts.append(run.progress.remark)
    return "; ".join(part for part in parts if part)


def _objective_values(model: Model, answer: Answer) -> str:
    leader, followers = model.original.objectives(model.restore(answer.z))
    values = [] if leader is None else [f"F = {leader:.10g}"]
    numbered = [(number, value) for number, value in enumerate(followers, 1) if value is not None]
    count = len(numbered) if len(numbered) <= _MOST_LISTED_OBJECTIVES else _OBJECTIVES_BEFORE_A_SUMMARY
    for number, value in numbered[:count]:
        name = f"f{number}" if len(followers) > 1 else "f"
        values.append(f"{name} = {value:.10g}")
    if rest := [value for _, value in numbered[count:]]:
        values.append(f"and {len(rest)} more from {min(rest):.10g} to {max(rest):.10g}")
    return ", ".join(values)


def verified_line(run: Run, answer: Answer) -> str:
    structure = run.model.original.structure
    checked = ["rows", "bounds"]
    if structure.has_complementarity:
        checked.append("pairs")
    if structure.has_integers:
        checked.append("integers")
    clauses = [f"{', '.join(checked[:-1])} and {checked[-1]} hold"]
    if structure.has_follower:
        verdict = answer.verdict
        state = "each follower is optimal" if len(structure.bilevel.members) > 1 else "the follower is optimal"
        if structure.is_equilibrium and run.structure.is_equilibrium:  # presolve may show a link to be idle
            state = "the lower level is in equilibrium"
        means = "proved" if verdict.proved else f"searched from several starts, since {verdict.why}"
        clauses.append(f"{state} ({means})")
        if structure.uses_duals:
            clauses.append("the prices are its duals")
    return f"Verified: {'; '.join(clauses)}."


def proof_lines(gate: Gate, with_bound: bool) -> list[str]:
    """What the claim or else the bound rests on, and why any evidence does not count."""
    claim = gate.claim
    if claim is not None:
        return [] if claim.code is Code.DIVERGING else [f"Proof: {_basis(claim.library)}."]
    lines = []
    if with_bound and gate.bound is not None:
        lines.append(f"Bound: {_basis(gate.bound.source.library)}.")
    if gate.withheld:
        lines.append(f"No proof: {gate.withheld}.")
    return lines


def _basis(library: str) -> str:
    if library:
        return f"rests on a library's tree ({library}), within the range that it treats exactly"
    return "checked on the model's own numbers"


def objective_under_harmful_tie(run: Run, answer: Answer) -> float | None:
    """F in the file's terms at the worst best response found, if that is clearly worse than the answer."""
    worst = run.verifier.worst
    if worst is None:
        return None
    margin = _HARMFUL_TIE_MARGIN * run.incumbent.tie(answer.value)
    if worst.value > answer.value + margin:
        return worst.value / run.model.scale + 0.0
    return None


def ties_lines(run: Run, answer: Answer) -> list[str]:
    """What the follower's other best responses would do to the leader."""
    worst = run.verifier.worst
    if worst is None:
        return []
    if run.options.ties == "pessimistic":
        return ["Ties: no best reply of the follower is worse for the leader, or breaks its rows."]
    harms = []
    objective = objective_under_harmful_tie(run, answer)
    if objective is not None and np.isinf(worst.value):
        harms.append("F worsens without limit")
    elif objective is not None:
        response = "the worst" if worst.exact else "one"
        harms.append(f"{response} gives F = {objective:.10g}")
    if worst.broken is not None:
        harms.append(f"one breaks {run.model.side_name(*worst.broken)}")
    if not harms:
        return []
    advice = "" if run.structure.uses_duals else " See ties=pessimistic."
    return [f"Ties: the follower has other best replies, and {' and '.join(harms)}.{advice}"]


def follower_trouble(run: Run) -> list[str]:
    """For a run with no point: what is wrong with the follower, if it had no best response at any x tried."""
    statuses = run.levels.followers.statuses
    if not run.structure.has_follower or Status.SOLVED in statuses:
        return []
    if Status.UNBOUNDED in statuses:
        return [_unbounded_follower(run)]
    if Status.INFEASIBLE in statuses:
        model = run.model
        member = _member_at_fault(run, Status.INFEASIBLE)
        followers = model.partition.followers if member is None else [model.partition.followers[member.number]]
        names = listing(model.problem, ROW, [row for follower in followers for row in follower.rows])
        if names:  # with bounds alone each player has feasible responses, and it is their equilibrium that fails
            trouble = _said_of(member, "is infeasible at every x tried")
            return [f"{trouble}. Check its rows ({names}) and its bounds."]
    return []


def _member_at_fault(run: Run, status: Status) -> Member | None:
    try:
        return run.levels.followers.member_with(status)
    except Halt:  # no time is left to tell
        return None


def _said_of(member: Member | None, trouble: str) -> str:
    """At another x the fault may have been another's."""
    if member is None:
        return f"The follower {trouble}"
    return f"A follower {trouble}. At the last it was {member.label}"


def _unbounded_follower(run: Run) -> str:
    member = _member_at_fault(run, Status.UNBOUNDED)
    y = run.bilevel.y if member is None else member.variables
    cures = f"Check its sense, bound {run.model.variable_names(y)}"
    rows_on_y = run.bilevel.rows.pattern.take_columns(y).row
    coupling_rows = np.intersect1d(np.flatnonzero(run.bilevel.is_coupling_row), rows_on_y)[:_COUPLING_ROWS_NAMED]
    names = [run.model.row_name(row) for row in coupling_rows]
    if names:
        cures += f", or give level 2 to the rows that should bind it ({', '.join(names)})"
    trouble = _said_of(member, "is unbounded at every x tried where it is feasible, so it has no best reply")
    return f"{trouble}. {cures}."
