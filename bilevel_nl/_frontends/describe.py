"""The result of a run: its code, and a message that says what was found and what was verified."""

from __future__ import annotations

import numpy as np

from bilevel_nl import __version__
from bilevel_nl._backends.outcome import Status
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._io.problem import ROW, VAR
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.partition import listing
from bilevel_nl._model.scaling.spread import why_unproved
from bilevel_nl._result import Result, Verification
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Claim, Gate
from bilevel_nl._verify.incumbent import Answer

_HEADLINE = {
    Code.GLOBAL: "global optimum, proved",
    Code.LOCAL: "local solution",
    Code.FEASIBLE: "feasible point; no stationarity test passed",
    Code.INFEASIBLE: "infeasible (proved)",
    Code.LOCALLY_INFEASIBLE: "locally infeasible (not proved)",
    Code.UNBOUNDED: "unbounded",
    Code.DIVERGING: "unbounded (not proved)",
    Code.TIME_LIMIT: "stopped at the time limit",
    Code.ITERATION_LIMIT: "stopped at the iteration limit",
    Code.INTERRUPTED: "interrupted",
    Code.FAILURE: "failed",
    Code.UNSUPPORTED: "not supported",
    Code.BAD_MODEL: "error in the model",
    Code.METHOD_DOES_NOT_FIT: "the method does not fit",
    Code.OUT_OF_MEMORY: "out of memory",
}
_LIMITS = (Code.TIME_LIMIT, Code.ITERATION_LIMIT, Code.INTERRUPTED)
_UNBOUNDED = (Code.UNBOUNDED, Code.DIVERGING)
_NO_POINT = Code.TIME_LIMIT_NO_POINT - Code.TIME_LIMIT


def without_point(end: Halt | Claim, run: Run | None, seconds: float, warnings: list[str]) -> Result:
    line = f"bilevel_nl {__version__}: {_HEADLINE[end.code]}"
    if end.code in _LIMITS:
        lines = [f"{line}{f' ({end.reason})' * bool(end.reason)} with no verified point"]
    else:
        lines = [f"{line}: {end.reason}"]
    bound = None
    if run is not None:
        if isinstance(end, Claim) or end.code in (Code.LOCALLY_INFEASIBLE, Code.FAILURE):
            lines += _follower_trouble(run)
        if end.code in (*_LIMITS, Code.OUT_OF_MEMORY) and (bound := run.gate.bound_on_objective) is not None:
            lines.append(f"Bound on F: {bound:.10g}.")
        if isinstance(end, Claim) or bound is not None or (end.code == Code.FAILURE and len(lines) == 1):
            lines += _proof_lines(run.gate, with_bound=bound is not None)
    return Result(
        code=int(end.code + _NO_POINT * (end.code in _LIMITS)),
        message="\n".join([*lines, *(f"Warning: {warning}." for warning in warnings)]),
        method=run.options.method if run else "",
        bound=bound,
        history=tuple(run.progress.history) if run else (),
        warnings=tuple(warnings),
        seconds=seconds,
    )


def _proof_lines(gate: Gate, with_bound: bool) -> list[str]:
    """What the claim or else the bound rests on, and why any evidence does not count."""

    def basis(library: str) -> str:
        if library:
            return f"rests on a library's tree ({library}), within the range that it treats exactly"
        return "checked on the model's own numbers"

    if (claim := gate.claim) is not None:
        return [] if claim.code is Code.DIVERGING else [f"Proof: {basis(claim.library)}."]
    lines = []
    if with_bound and gate.bound is not None:
        lines.append(f"Bound: {basis(gate.bound.source.library)}.")
    if gate.withheld:
        lines.append(f"No proof: {gate.withheld}.")
    return lines


def _kind_of_proof(gate: Gate) -> str | None:
    if gate.proved and gate.claim is not None:
        return "library" if gate.claim.library else "checked"
    if gate.bound is not None:
        return "library" if gate.bound.source.library else "checked"
    return None


def _follower_trouble(run: Run) -> list[str]:
    statuses, model = run.levels.followers.statuses, run.model
    if not run.bilevel.players or Status.SOLVED in statuses:
        return []
    if Status.UNBOUNDED in statuses:
        names = model.variable_names(run.bilevel.y)
        coupling = [model.row_name(row) for row in np.flatnonzero(run.bilevel.is_coupling_row)[:3]]
        cure = f", or give level 2 to the rows that should bind it ({', '.join(coupling)})" * bool(coupling)
        return [
            "The follower is unbounded at every x tried where it is feasible, so it has no best reply. "
            f"Check its sense, bound {names}{cure}."
        ]
    if Status.INFEASIBLE in statuses:
        rows = listing(model.problem, ROW, [row for share in model.partition.followers for row in share.rows])
        if rows:  # with bounds alone each player has responses, and it is their equilibrium that fails
            return [f"The follower is infeasible at every x tried. Check its rows ({rows}) and its bounds."]
    return []


def _failure(run: Run) -> Halt:
    reasons = [
        run.progress.remark,
        f"the last point failed the final check: {run.verifier.fault}" * bool(run.verifier.fault),
    ]
    advice = "try another start, or search=global" if run.options.method == "auto" else "try method=auto"
    return Halt(Code.FAILURE, "; ".join(filter(None, ["no solution was found", *reasons, advice])))


def _headline(run: Run, answer: Answer, end: Halt | Claim | None) -> tuple[Code, str]:
    if end is None and answer.stationarity is None:
        return Code.FEASIBLE, _HEADLINE[Code.FEASIBLE]
    if end is None:
        test = "strongly stationary" if answer.stationarity == "strong" else "B-stationary"
        return Code.LOCAL, f"{_HEADLINE[Code.LOCAL]} ({test})"
    words = _HEADLINE[end.code]
    if end.code in _UNBOUNDED:
        return end.code, f"{words}: {run.verifier.runaway or end.reason}"
    if isinstance(end, Claim):
        return end.code, f"{words} to a gap of {end.gap:g}" if end.gap > run.incumbent.usual_gap else words
    cause = f" ({end.reason})" if end.reason else ""
    return end.code, f"{words}{cause}; this is the best verified point"


def describe(run: Run, halt: Halt | None) -> Result:
    """A claim stands even if a limit then cut the run short. The user's wish to stop comes before a proved optimum."""
    model, answer, gate = run.model, run.best, run.gate
    stopped = halt is not None and halt.code == Code.INTERRUPTED and gate.proved
    end = halt if stopped else gate.claim or halt
    if answer is None:
        return without_point(end or _failure(run), run, run.clock.elapsed(), model.warnings)
    if isinstance(end, Halt) and end.code not in (*_LIMITS, Code.DIVERGING, Code.OUT_OF_MEMORY):
        return without_point(end, run, run.clock.elapsed(), model.warnings)
    code, headline = _headline(run, answer, end)

    leader, followers = model.objectives(answer.z)
    verdict, multipliers, problem = answer.verdict, _multipliers(run, answer), model.problem
    duals = [] if multipliers is None else np.nan_to_num(model.duals(multipliers)).tolist()
    means = ("proved" if verdict.proved else "searched") if followers else None
    warnings = [*model.warnings, *([why_unproved(model, "the follower's reply")] if verdict.lost_to_rounding else [])]
    lines = [f"bilevel_nl {__version__}: {headline}", _values_line(run, answer), _verified_line(run, answer)]
    lines += _proof_lines(gate, with_bound=True)
    lines += filter(None, [_ties_line(run, answer)])
    return Result(
        code=int(code),
        message="\n".join([*lines, *(f"Warning: {warning}." for warning in warnings)]),
        method=answer.method,
        leader_objective=leader,
        follower_objectives=tuple(followers),
        values={problem.key(VAR, j): value + 0.0 for j, value in enumerate(model.in_file(answer.z).tolist())},
        multipliers={problem.key(ROW, i): dual + 0.0 for i, dual in enumerate(duals[model.n :])},
        reduced_costs={problem.key(VAR, j): cost + 0.0 for j, cost in enumerate(duals[: model.n])},
        verified=Verification(verdict.violation, means, verdict.gain, answer.stationarity, _kind_of_proof(gate)),
        bound=gate.bound_on_objective,
        history=tuple(run.progress.history),
        warnings=tuple(warnings),
        seconds=run.clock.elapsed(),
        worst_objective=_worst_objective(run, answer, leader),
    )


def _is_worse(run: Run, answer: Answer) -> bool:
    worst = run.verifier.worst
    return worst is not None and worst.value > answer.value + 10 * run.incumbent.tie(answer.value)


def _worst_objective(run: Run, answer: Answer, leader: float | None) -> float | None:
    worst = run.verifier.worst
    if worst is None or not worst.exact:
        return None
    return worst.value / run.model.scale + 0.0 if _is_worse(run, answer) else leader


def _ties_line(run: Run, answer: Answer) -> str:
    worst, harms = run.verifier.worst, []
    if worst is None:
        return ""
    if run.options.ties == "pessimistic":
        return "Ties: no best reply of the follower is worse for the leader, or breaks its rows."
    if _is_worse(run, answer) and np.isinf(worst.value):
        harms.append("F worsens without limit")
    elif _is_worse(run, answer):
        harms.append(f"{'the worst' if worst.exact else 'one'} gives F = {worst.value / run.model.scale + 0.0:.10g}")
    if worst.broken is not None:
        harms.append(f"one breaks {run.model.side_name(*worst.broken)}")
    advice = " See ties=pessimistic." * (not len(run.bilevel.prices))
    return f"Ties: the follower has other best replies, and {' and '.join(harms)}.{advice}" * bool(harms)


def _multipliers(run: Run, answer: Answer) -> Multipliers | None:
    if answer.w is None:
        return None
    return run.levels.kkt.multipliers(answer.w, answer.certificate.multipliers if answer.certificate else None)


def _values_line(run: Run, answer: Answer) -> str:
    leader, followers = run.model.objectives(answer.z)
    values = [f"F = {leader:.10g}"] if leader is not None else []
    values += [f"f{k if len(followers) > 1 else ''} = {f:.10g}" for k, f in enumerate(followers, 1) if f is not None]
    parts = [", ".join(values), f"method {answer.method}{' (chosen by auto)' * (run.options.method == 'auto')}"]
    if run.gate.bound is not None and not run.gate.proved:
        parts.append(run.gate.standing())
    if run.options.method not in ("auto", "bb", "bc", "mlb"):
        parts.append(f"{len(run.progress.history)} iteration{'s' * (len(run.progress.history) != 1)}")
    return "; ".join(filter(None, [*parts, run.progress.remark]))


def _verified_line(run: Run, answer: Answer) -> str:
    bilevel = run.bilevel
    held = ["rows", "bounds", *["pairs"] * bool(len(bilevel.complements)), *["integers"] * bool(len(bilevel.integers))]
    line = f"Verified: {', '.join(held[:-1])} and {held[-1]} hold"
    if bilevel.players:
        state = "the lower level is in equilibrium" if run.structure.is_equilibrium else "the follower is optimal"
        why = answer.verdict.why
        line += f"; {state} ({'proved' if answer.verdict.proved else f'searched from several starts, since {why}'})"
        line += "; the prices are its duals" * bool(len(bilevel.prices))
    return line + "."
