"""One problem from plain data to its result."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Clash, Code, Halt
from bilevel_nl._core.log import Log
from bilevel_nl._core.options import Options
from bilevel_nl._errors import InputError
from bilevel_nl._io.problem import VAR, Problem
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.model import Model
from bilevel_nl._model.presolve.chain import Presolved, presolved
from bilevel_nl._model.presolve.working import Rules
from bilevel_nl._result import Callback, FollowerSolver, Result
from bilevel_nl._solvers import methods
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source, claim_of
from bilevel_nl._verify.original import follower_moves_as_written

from .describe import describe, without_point
from .messages import presolve_summary, problem_summary
from .signals import signals_through

# Seconds. A run that ends by itself with less time left than this gets the clock's grace for its look at the
# follower's ties, which the limit would otherwise cut short. It is below that grace, so no run loses time by it.
_SECONDS_FOR_TIES = 0.5

_REFUSALS = (Code.UNSUPPORTED, Code.METHOD_DOES_NOT_FIT)
# The ends of a run on a presolved model that the model as it is written may not come to.
_MAY_BE_OF_PRESOLVE = (Code.LOCALLY_INFEASIBLE, Code.FAILURE, *_REFUSALS)


def solve_problem(
    problem: Problem,
    options: Options,
    clock: Clock,
    callback: Callback | None = None,
    follower: FollowerSolver | None = None,
) -> Result:
    """For a caller whose process is not ours: what the user's own code raised during the run is raised again here."""
    clock.limit = options.timelimit
    with signals_through(clock):
        result = Job(problem, options, clock, callback, follower).solve()
    if clock.raised is not None:
        raise clock.raised
    Log(options.outlev or 0).say(result.message)
    return result


class Job:
    """One problem with its options. Another thread may ask for `snapshot` while `solve` runs."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        callback: Callback | None = None,
        follower: FollowerSolver | None = None,
    ) -> None:
        self.problem = problem
        self.options = options
        self.clock = clock
        self._callback = callback
        self._follower = follower
        self.run: Run | None = None  # until the model is built

    def solve(self) -> Result:
        halt = None
        with np.errstate(all="ignore"):  # values outside a function's domain are NaN, and are tested for
            try:
                self._solve()
            except Halt as stop:
                halt = stop
            except Clash as clash:
                if self.run is None:
                    return without_point(claim_of(clash), None, self.clock.elapsed(), self.problem.warnings)
                # Limits that cross leave no feasible point, which is what an infinite bound says.
                self.run.gate.add(Bound(math.inf, Source("the limits"), reason=clash.reason))
            except KeyboardInterrupt:
                halt = Halt(Code.INTERRUPTED, "")
            except (MemoryError, RuntimeError) as error:
                if not _is_out_of_memory(error):
                    raise
                halt = Halt(Code.OUT_OF_MEMORY, "the problem needs more memory than is free; free some, or shrink it")
            finally:
                if self.run is not None:
                    self.run.helpers.close()
            if halt is not None and self.run is not None:
                self._wind_up(self.run, halt)
            self.clock.pulse = None
            return self.snapshot(halt)

    def snapshot(self, halt: Halt | None) -> Result:
        """The result, if the run were to end now for this reason."""
        if self.run is not None:
            return describe(self.run, halt)
        assert halt is not None
        return without_point(halt, None, self.clock.elapsed(), self.problem.warnings)

    def _solve(self) -> None:
        self.clock.check()
        options = self.options
        original = Model(self.problem, options.objno)
        log = Log(options.outlev or 0)
        log.say(problem_summary(original))
        model = original
        if options.presolve:
            model = presolved(original, Rules(pessimistic=options.ties == "pessimistic"), self.clock)
            log.say(presolve_summary(model))

        self._search_until_it_stands(self._begin(model))

    def _search_until_it_stands(self, run: Run) -> None:
        """A search on a presolved model that has no answer for the file is followed by one with less presolve."""
        model = run.model
        if not isinstance(model, Presolved) or model.rules.meaning_only:
            self._search(run)
            return
        first_end = None
        try:
            self._search(run)
        except Halt as halt:
            if halt.code not in _MAY_BE_OF_PRESOLVE and not (halt.code == Code.DIVERGING and model.is_relaxed):
                raise
            first_end = halt
        is_refuted = self._follower_moves(run)
        refused_better = run.best is None or run.incumbent.improves(run.verifier.refused)
        if first_end is None and not is_refuted and (run.gate.settled or not refused_better):
            return

        if model.is_relaxed and not is_refuted:
            run.progress.log.say("Presolve: solving again, with the bounds on the objectives.")
            plainer = presolved(model.original, model.rules._replace(keep_nominal=True), self.clock)
        else:
            run.progress.log.say("Presolve: solving again, with the model as it is written.")
            plainer = presolved(model.original, model.rules._replace(meaning_only=True), self.clock)
        try:
            has_diverged = first_end is not None and first_end.code == Code.DIVERGING
            self._search_until_it_stands(self._begin_again(run, plainer, keep_point=not has_diverged))
        except Halt as halt:
            cannot_go_on = model.is_relaxed and first_end is not None
            if is_refuted or cannot_go_on or halt.code not in _REFUSALS:
                raise
            self.run = run
            if first_end is not None:
                raise first_end from None
        finally:
            if not is_refuted and run.best is not None and self.run is not None and self.run.best is None:
                self.run.helpers.close()
                self.run = run  # its point is verified, whatever became of the second search

    def _begin(self, model: Model) -> Run:
        users_solver = None if self._follower is None else _on_scaled_points(model, self._follower)
        self.run = run = Run.begin(model, self.options, self.clock, self._callback, users_solver)
        self.clock.pulse = partial(run.progress.beat, run.incumbent, run.gate) if self.options.outlev else None
        return run

    def _begin_again(self, first: Run, model: Model, keep_point: bool = True) -> Run:
        """Of the first run, only the history is kept, and the best point if it passes again."""
        first.helpers.close()
        run = self._begin(model)
        run.progress.history += first.progress.history
        if first.best is not None and keep_point:
            with self.clock.grace(self.clock.expired()):
                run.verifier.conclude(model.reduce(first.model.restore(first.best.z)), first.best.method)
        return run

    def _search(self, run: Run) -> None:
        self.clock.check()
        methods.solve(run)
        if run.best is not None:
            test_stationarity = not run.is_pessimistic and run.gate.ray is None
            run.verifier.certify_best(test=test_stationarity)
            is_short_of_time = self.clock.remaining() < _SECONDS_FOR_TIES
            with self.clock.grace(is_short_of_time), contextlib.suppress(Halt):
                run.verifier.complete_duals(self.options.seed)
                run.verifier.look_for_ties()
        elif run.structure.has_follower:
            with contextlib.suppress(Halt):
                _probe_follower(run)

    def _follower_moves(self, run: Run) -> bool:
        if run.best is None:
            return False
        with self.clock.grace(self.clock.remaining() < _SECONDS_FOR_TIES), contextlib.suppress(Halt):
            return follower_moves_as_written(run.model, run.best.z, self.clock, self.options.seed)
        return False

    def _wind_up(self, run: Run, halt: Halt) -> None:
        """Check the last iterate, or find out what is wrong with the follower, within a short grace."""
        needs_grace = self.clock.expired() or halt.code == Code.INTERRUPTED
        is_at_a_limit = Code.TIME_LIMIT <= halt.code < Code.FAILURE
        with self.clock.grace(needs_grace), contextlib.suppress(Halt, KeyboardInterrupt, MemoryError):
            if is_at_a_limit or halt.code == Code.OUT_OF_MEMORY:
                run.verifier.conclude_pending()
                run.verifier.certify_best(test=False)
                if self._follower_moves(run):
                    run = self._begin_again(run, run.model.original)
                run.verifier.look_for_ties()
            elif run.structure.has_follower and halt.code in (Code.LOCALLY_INFEASIBLE, Code.FAILURE):
                _probe_follower(run)


def _is_out_of_memory(error: MemoryError | RuntimeError) -> bool:
    """CasADi passes on C++'s failure to allocate as a RuntimeError."""
    return isinstance(error, MemoryError) or "bad_alloc" in str(error)


def _probe_follower(run: Run) -> None:
    """Ask for a best response at two x, so that the message can say whether the follower is at fault.

    They are the start, and the nearest point to it in the high-point relaxation.
    """
    if run.structure.has_integer_follower:  # its search has asked already
        return
    levels = run.levels
    start = run.bilevel.start
    levels.followers.best_response(start)
    nearest = levels.high_point.nearest(levels.high_point.kkt.lift(start))
    if nearest is not None:
        levels.followers.best_response(nearest)


def _on_scaled_points(model: Model, follower: FollowerSolver) -> Callable[[Vector], Vector]:
    """The user's follower solver, which takes and gives the file's values by name, as a function of z."""
    if not model.structure.has_follower:
        raise InputError("a follower solver was given, but no variable has level 2; mark the follower")
    original = model.original
    names = [original.problem.key(VAR, j) for j in range(original.n)]

    def with_response(z: Vector) -> Vector:
        values = original.in_file(model.restore(z))
        response = follower(dict(zip(names, values.tolist())))
        for j in original.bilevel.y.tolist():
            name = names[j]
            if not isinstance(response, Mapping) or name not in response:
                raise InputError(f"the follower solver gave no value for {name}; return a dict of all its variables")
            values[j] = response[name]
        z = z.copy()
        z[model.bilevel.y] = model.reduce(original.from_file(values))[model.bilevel.y]
        return z

    return with_response
