"""One .nl file, AMPL model or MPS file, from the command line."""

from __future__ import annotations

import dataclasses
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import InputError
from bilevel_nl._core.log import printable
from bilevel_nl._core.options import Options, make_options
from bilevel_nl._core.process import Watchdog, without_collector
from bilevel_nl._io import files
from bilevel_nl._io.nl.reader import locate_nl, read_nl, read_outline, stub_of
from bilevel_nl._io.nl.sol import format_sol
from bilevel_nl._io.problem import Problem, presolve_warning
from bilevel_nl._result import Result

from .arguments import COLLECTION_FLAGS, Command

if TYPE_CHECKING:
    from bilevel_nl._frontends.driver import Job


_SHOWN = 40  # variables listed without being asked


def run_single(command: Command) -> int:
    return _Single(command).run()


class _Single:
    def __init__(self, command: Command) -> None:
        self.command, self.clock = command, Clock()
        self.sol: Path | None = None
        self.job: Job | None = None
        first = command.files[0]
        self._stub = first.with_suffix("") if command.is_model else stub_of(first)
        if files.is_mps_file(first):
            self._stub = first.with_name(files.mps_stem(first))
        self._claim_sol(command.write_sol)
        if command.fault:
            raise command.fault
        for flag in command.flags.keys() & (COLLECTION_FLAGS if command.is_model else (*COLLECTION_FLAGS, "--write")):
            raise InputError(
                f"{flag} is for {'a .mod or .mps file' if flag == '--write' else 'a folder'}, and {first} is not one"
            )
        self._set_options({})

    def _claim_sol(self, wanted: bool) -> None:
        """Remove an old .sol before anything can fail, so that it is never taken for this run's."""
        if wanted and self.sol is None:
            self.sol = self._stub.with_name(self._stub.name + ".sol")
            try:
                self.sol.unlink(missing_ok=True)
            except OSError as error:
                raise files.write_error(self.sol, error) from None

    def _set_options(self, from_model: dict[str, str]) -> None:
        self.options = options = make_options(from_model | self.command.settings)
        if options.outlev is None:
            self.options = dataclasses.replace(options, outlev=0 if self.command.ampl or options.wantsol & 8 else 1)
        self.clock.limit = options.timelimit
        self._claim_sol(bool(options.wantsol & 1))

    def run(self) -> int:
        command = self.command
        echo = command.settings if command.echo and not command.is_model else {}
        for name in (*echo, *command.queries):
            print(f"{name}={getattr(self.options, name)}")
        if report := command.flags.get("--report"):
            files.check_writable(Path(report))
        with Watchdog(self.clock, self._last_resort) as self._watchdog:
            if files.is_mps_file(command.files[0]):
                result = self._run_mps()
            elif command.is_model:
                result = self._run_model()
            else:
                result = self._solve(without_collector(read_nl, locate_nl(command.files[0])))
                self._deliver(result)
        if report and result is not None and self.job is not None:
            from bilevel_nl._frontends.report.problem import write_problem_report

            write_problem_report(Path(report), command.files[0].name, result, self.job.run)
        return 0

    def _run_model(self) -> Result | None:
        from bilevel_nl._io.ampl.session import Session

        target = self.command.flags.get("--write")
        session = Session(self.command.files, quiet=target is not None)
        problem = without_collector(Session.until_solve, session)
        if target is not None:
            self._write(problem, Path(target))
            return None
        while True:
            self._set_options(session.solver_settings())
            result = self._solve(problem)
            self._deliver(result)
            if self.clock.expired() or (following := session.resume(result)) is None:
                return result
            problem = following

    def _run_mps(self) -> Result | None:
        from bilevel_nl._io.mps.bilevel import read_mps

        problem = without_collector(read_mps, self.command.files)
        if (target := self.command.flags.get("--write")) is not None:
            self._write(problem, Path(target))
            return None
        result = self._solve(problem)
        self._watchdog.stand_down()
        self._deliver(result)
        return result

    def _write(self, problem: Problem, target: Path) -> None:
        from bilevel_nl._io.nl.writer import write_nl

        self._watchdog.stand_down()
        for warning in problem.warnings:
            print(printable(f"Warning: {warning}."), file=sys.stderr)
        print(printable(f"Wrote {', '.join(map(str, write_nl(problem, target)))}."))

    def _solve(self, problem: Problem) -> Result:
        from bilevel_nl._frontends.driver import Job

        # AMPL exports its options to the solver's environment; nothing in a .nl file shows presolve.
        if self.command.ampl and (warning := presolve_warning(problem, os.environ.get("presolve"))):  # noqa: SIM112
            problem.warnings.append(warning)
        self.job = Job(problem, self.options, self.clock)
        return self.job.solve()

    def _last_resort(self) -> int:
        halt = self._watchdog.halt
        if self.job is None and self.command.is_model:
            print(f"bilevel_nl: stopped ({halt.reason or 'interrupted'}) before the model was read", file=sys.stderr)
            return 1
        try:
            if self.job is None:
                from bilevel_nl._frontends.driver import Job

                self.job = Job(read_outline(locate_nl(self.command.files[0])), self.options, self.clock)
            self._deliver(self.job.snapshot(halt), last=True)
        except InputError as error:
            print(printable(f"bilevel_nl: {error}"), file=sys.stderr)
            return 2
        return 0

    def _deliver(self, result: Result, last: bool = False) -> None:
        assert self.job is not None
        if not last and (self.clock.expired() or not self.command.is_model):
            self._watchdog.stand_down()
        if self.sol is not None:
            run = self.job.run
            objective = (run.model.partition.objective if run else None) or 0
            values, duals = list(result.values.values()), list(result.multipliers.values())
            try:
                files.write_atomically(
                    self.sol, format_sol(self.job.problem, result.message, result.code, values, duals, objective)
                )
            except InputError:  # the result is not lost with the file
                _print_result(result, dataclasses.replace(self.options, wantsol=2), True)
                raise
        if not self.command.ampl:
            _print_result(result, self.options, files.is_model_file(self.command.files[0]))


def _print_result(result: Result, options: Options, everything: bool) -> None:
    if not options.wantsol & 8:
        print(printable(result.message))
    if options.wantsol & 2 or (not options.wantsol and (everything or len(result.values) <= _SHOWN)):
        _print_table("variable", "value", result.values)
    elif not options.wantsol:
        print(f"\nAdd wantsol=2 to list the {len(result.values)} variables, or -s to write them to a .sol file.")
    if options.wantsol & 4:
        _print_table("row", "dual", result.multipliers)


def _print_table(heading: str, meaning: str, values: dict[str, float]) -> None:
    if values:
        width = min(max(map(len, [heading, *values])), 60)
        lines = (f"{printable(name):<{width}}  {value:.10g}" for name, value in values.items())
        print("", f"{heading:<{width}}  {meaning}", *lines, sep="\n")
