"""The files of one problem, in any format, from the command line."""

from __future__ import annotations

import dataclasses
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.log import printable
from bilevel_nl._core.options import make_options
from bilevel_nl._core.process import Watchdog, without_collector
from bilevel_nl._errors import InputError
from bilevel_nl._io import files
from bilevel_nl._io.formats import Script, either_of, format_of, translated_formats
from bilevel_nl._io.nl.names import locate_nl
from bilevel_nl._io.nl.reader import read_outline
from bilevel_nl._io.nl.sol import format_sol
from bilevel_nl._io.problem import Problem, presolve_warning
from bilevel_nl._result import Result

from .arguments import COLLECTION_FLAGS, Command
from .exit_status import ExitStatus, fail
from .printing import Wantsol, print_result

if TYPE_CHECKING:
    from bilevel_nl._frontends.driver import Job


def run_single(command: Command) -> ExitStatus:
    _SingleCommand(command).run()
    return ExitStatus.SUCCESS


class _SingleCommand:
    """A watchdog thread keeps the time limit. If it must end the process, it first calls `_last_resort`."""

    def __init__(self, command: Command) -> None:
        self._command = command
        self._clock = Clock()
        self._path = command.files[0]
        self._format = format_of(self._path)
        self._sol_file: Path | None = None
        self._job: Job | None = None  # the latest
        if command.write_sol:
            self._clear_sol_file()
        if command.fault:
            raise command.fault
        self._check_flags()
        self._set_options({})

    def _clear_sol_file(self) -> None:
        """This run will write one. An old one goes before anything can fail, so that it is never taken for ours."""
        if self._sol_file is not None:
            return
        self._sol_file = self._path.with_name(self._format.stem(self._path) + ".sol")
        try:
            self._sol_file.unlink(missing_ok=True)
        except OSError as error:
            raise files.write_error(self._sol_file, error) from None

    def _check_flags(self) -> None:
        for flag in self._command.flags:
            if flag in COLLECTION_FLAGS:
                raise InputError(f"{flag} is for a folder, and {self._path} is not one")
            if flag == "--write" and not self._command.is_translated:
                endings = either_of([row.endings[0] for row in translated_formats()])
                raise InputError(f"--write is for a {endings} file, and {self._path} is not one")

    def _set_options(self, set_by_model: dict[str, str]) -> None:
        options = make_options(set_by_model | self._command.settings)
        if options.outlev is None:
            is_quiet = self._command.ampl or options.wantsol & Wantsol.NO_MESSAGE
            options = dataclasses.replace(options, outlev=0 if is_quiet else 1)
        self._options = options
        self._clock.limit = options.timelimit
        if options.wantsol & Wantsol.SOL_FILE:
            self._clear_sol_file()

    def run(self) -> None:
        self._echo_options()
        report_file = self._command.flags.get("--report")
        nl_file = self._command.flags.get("--write")
        if report_file:
            files.check_writable(Path(report_file))
        with Watchdog(self._clock, self._last_resort) as self._watchdog:
            script = self._format.open(self._command.files, quiet=nl_file is not None)
            problem = without_collector(lambda script: script.until_solve(), script)
            if nl_file is not None:
                self._translate(problem, Path(nl_file))
                return
            result = self._solve_in_turn(problem, script)
        if report_file:
            from bilevel_nl._frontends.report.problem import write_problem_report

            assert self._job is not None
            write_problem_report(Path(report_file), self._path.name, result, self._job.run)

    def _echo_options(self) -> None:
        """For a .nl file, the options that were set are shown, as other solvers for AMPL show them."""
        command = self._command
        echoed = command.settings if command.echo and not command.is_translated else {}
        for name in (*echoed, *command.queries):
            print(f"{name}={getattr(self._options, name)}")

    def _translate(self, problem: Problem, nl_file: Path) -> None:
        from bilevel_nl._io.nl.writer import write_nl

        self._watchdog.stand_down()
        for warning in problem.warnings:
            print(printable(f"Warning: {warning}."), file=sys.stderr)
        written = write_nl(problem, nl_file)
        print(printable(f"Wrote {', '.join(map(str, written))}."))

    def _solve_in_turn(self, problem: Problem, script: Script) -> Result:
        """Solve the script's first problem and all that follow, while there is time. Returns the last result."""
        while True:
            self._set_options(script.solver_settings())
            result = self._solve(problem)
            # While more problems may follow, the watchdog must go on keeping the limit.
            if self._clock.expired() or not self._format.is_script:
                self._watchdog.stand_down()
            self._deliver(result)
            if self._clock.expired():
                return result
            following = script.resume(result)
            if following is None:
                return result
            problem = following

    def _solve(self, problem: Problem) -> Result:
        from bilevel_nl._frontends.driver import Job

        if self._command.ampl:
            # AMPL exports its options to the solver's environment; nothing in a .nl file shows presolve.
            warning = presolve_warning(problem, os.environ.get("presolve"))  # noqa: SIM112
            if warning:
                problem.warnings.append(warning)
        self._job = Job(problem, self._options, self._clock)
        return self._job.solve()

    def _last_resort(self) -> ExitStatus:
        """Deliver the best verified point so far. A .nl file gets an answer even if it has not been read yet."""
        halt = self._watchdog.halt
        if self._job is None and self._command.is_translated:
            return fail(f"stopped ({halt.reason or 'interrupted'}) before the model was read")
        try:
            if self._job is None:
                from bilevel_nl._frontends.driver import Job

                outline = read_outline(locate_nl(self._path))
                self._job = Job(outline, self._options, self._clock)
            self._deliver(self._job.snapshot(halt))
        except InputError as error:
            return fail(str(error), ExitStatus.CANNOT_WRITE)
        return ExitStatus.SUCCESS

    def _deliver(self, result: Result) -> None:
        if self._sol_file is not None:
            try:
                files.write_atomically(self._sol_file, self._sol_text(result))
            except InputError:  # the result is not lost with the file
                print_result(result, Wantsol.VARIABLES)
                raise
        if not self._command.ampl:
            print_result(result, self._options.wantsol, however_many=self._format.is_script)

    def _sol_text(self, result: Result) -> str:
        job = self._job
        assert job is not None
        objective = job.run.model.partition.objective if job.run else None
        primals = list(result.values.values())
        duals = list(result.multipliers.values())
        return format_sol(job.problem, result.message, result.code, primals, duals, objective or 0)
