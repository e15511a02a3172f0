"""Runs AMPL files statement by statement. It never runs a program or writes a file.

Whatever may reach a `solve` is a generator, which yields the problem there, so that the script can pause in any loop.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from bilevel_nl._core import limits
from bilevel_nl._errors import InputError
from bilevel_nl._io import files

from . import INCLUDE_FILE
from .console import ScriptConsole
from .data import read_data
from .draft import ProblemDraft
from .evaluator import Scope
from .indexing import bindings
from .parsing import parse
from .set_syntax import mark_slices
from .source import STRING, SourceFile, Statement, unquote
from .syntax import SyntaxNode
from .values import Fault
from .workspace import Workspace

Solves = Iterator[ProblemDraft]

_DATA_STATEMENT = re.compile(r"(?:set|param|var)\b\s*(?P<name>\w*)")
_WORD_OR_COMMA = re.compile(rf"{STRING}|[^\s,]+|,")
_UNSUPPORTED_OUTPUT = ("show", "xref", "csvdisplay", "_display")
_FORBIDDEN_COMMANDS = ("shell", "write", "remove", "cd")
_TOO_DEEP = "an expression or a recursive definition nests past the limit; see docs/limits.md"


class _LoopJump(Exception):
    """`break` or `continue`."""

    def __init__(self, node: SyntaxNode) -> None:
        self.node = node
        self.word, self.loop_name = node.args  # with no name, it is for the innermost loop


class _EndOfFile(Exception):
    """`end`."""


class _EndOfScript(Exception):
    """`quit` or `exit`."""


class Interpreter:
    def __init__(self, paths: Sequence[Path], quiet: bool) -> None:
        self.workspace = Workspace({})
        self.console = ScriptConsole(quiet)
        self._first_file = paths[0]
        self._unread_files = list(paths)
        self._open_files: list[Path] = []  # each includes the next
        self._in_data_mode = False
        self._is_after_command = False  # whether any statement but data has come since the mode was set
        self._has_solved = False

    def run(self) -> Solves:
        """If the files never say `solve`, there is one at their end."""
        with contextlib.suppress(_EndOfScript):
            while self._unread_files:
                yield from self._read_next_file()
        if not self._has_solved:
            try:
                yield self.workspace.instantiate()
            except RecursionError:
                raise InputError(f"{self._first_file}: {_TOO_DEEP}") from None

    # Files

    def _read_next_file(self) -> Solves:
        path = self._unread_files.pop(0)
        return self._read(files.find(path) or path, _is_data_file(path), {})

    def _read(self, path: Path, as_data: bool, scope: Scope) -> Solves:
        was_in_data_mode = self._in_data_mode
        self._open_files.append(path)
        self._set_mode(as_data)
        try:
            for statement in SourceFile(path).statements():
                if self._is_data(statement):
                    read_data(statement, self.workspace.entities)
                else:
                    yield from self._run_statement(statement, scope)
        except _EndOfFile:
            pass
        except _LoopJump as jump:
            if len(self._open_files) > 1:  # the loop may be in a file that includes this one
                raise
            raise jump.node.error(f"{jump.word} is outside a loop of that name") from None
        finally:
            self._open_files.pop()
            self._in_data_mode = was_in_data_mode

    def _set_mode(self, data: bool) -> None:
        self._in_data_mode = data
        self._is_after_command = False

    def _is_data(self, statement: Statement) -> bool:
        match = _DATA_STATEMENT.match(statement.text) if self._in_data_mode else None
        if match is None:
            return False
        if not self._is_after_command:
            return True
        # AMPL leaves data mode at the first command. But this cannot be a declaration unless it has a new name.
        name = match["name"]
        return not name or name in self.workspace.entities

    def _locate(self, name: str) -> Path:
        """Beside the present file, or in the current folder; and failing those, our own copy of the include file."""
        if len(self._open_files) >= limits.INCLUDE_DEPTH:
            raise Fault(f"files include each other more than {limits.INCLUDE_DEPTH} deep; does one include itself?")
        name = name.replace("\\", "/")
        candidates = [self._open_files[-1].parent / name, Path(name)]
        if Path(name).name == INCLUDE_FILE.name:
            candidates.append(INCLUDE_FILE)
        for candidate in candidates:
            if path := files.find(candidate):
                return path
        raise Fault(f"cannot find {name}, beside this file or in the current folder")

    # Statements

    def _run_statement(self, statement: Statement, scope: Scope) -> Solves:
        self._is_after_command = True
        try:
            node = parse(statement)
            mark_slices(self.workspace.entities, node)
            yield from self._execute(node, scope)
        except RecursionError:
            raise statement.error(0, _TOO_DEEP) from None

    def _execute(self, node: SyntaxNode, scope: Scope) -> Solves:
        try:
            yield from self._dispatch(node, scope)
        except Fault as fault:
            raise node.error(str(fault)) from None

    def _dispatch(self, node: SyntaxNode, scope: Scope) -> Iterable[ProblemDraft]:
        """Carry out a statement that cannot reach a `solve`. For any other, return the generator that does so."""
        workspace = self.workspace
        match node.kind:
            case "let":
                workspace.let(node, scope)
            case "block":
                return self._block(node, scope)
            case "branch":
                return self._branch(node, scope)
            case "loop":
                return self._for(node, scope)
            case "repeat":
                return self._repeat(node, scope)
            case "jump":
                raise _LoopJump(node)
            case "solve":
                return self._solve(node, scope)
            case "textual":
                return self._textual(node, scope)
            case "fix":
                workspace.fix(node, scope)
            case "drop":
                workspace.drop(node, scope)
            case "objective":
                workspace.choose_objective(node.args[0], scope)
            case "problem":
                self._problem(node, scope)
            case "output":
                self.console.output(workspace.evaluator, node, scope)
            case "expand":
                self.console.expand(workspace.evaluator, node, scope)
            case "name_problem":
                workspace.problems.declare(node)
            case "check":
                workspace.add_check(node)
            case "redeclare":
                workspace.redeclare(node)
            case "declare_suffix":
                is_from_include_file = self._open_files[-1].name.lower() == INCLUDE_FILE.name
                workspace.declare_suffix(node.args[0], is_from_include_file)
            case "nothing":
                pass
            case _:
                workspace.entities.declare(node)
        return ()

    def _solve(self, node: SyntaxNode, scope: Scope) -> Solves:
        while self._unread_files and _is_data_file(self._unread_files[0]):  # data on the command line comes first
            yield from self._read_next_file()
        (reference,) = node.args
        if reference is not None:
            name, _, _ = reference.args
            if name in self.workspace.problems:
                self.workspace.choose_problem(reference, scope)
            else:
                self.workspace.choose_objective(reference, scope)
        self._has_solved = True
        yield self.workspace.instantiate()

    def _problem(self, node: SyntaxNode, scope: Scope) -> None:
        _, reference = node.args
        if reference is not None:
            self.workspace.choose_problem(reference, scope)
        else:
            self.console.show(f"problem {self.workspace.problems.name};\n")

    # Control flow

    def _block(self, node: SyntaxNode, scope: Scope) -> Solves:
        for command in node.args:
            yield from self._execute(command, scope)

    def _branch(self, node: SyntaxNode, scope: Scope) -> Solves:
        condition, if_true, if_false = node.args
        chosen = if_true if self.workspace.evaluator.number(condition, scope) else if_false
        if chosen is not None:
            yield from self._execute(chosen, scope)

    def _for(self, node: SyntaxNode, scope: Scope) -> Solves:
        name, indexing, body = node.args
        passes = (dict(inner) for _, inner in bindings(self.workspace.evaluator, indexing, scope))
        return self._loop(name, body, passes)

    def _repeat(self, node: SyntaxNode, scope: Scope) -> Solves:
        name, test_before, body, test_after = node.args

        def passes() -> Iterator[Scope]:
            count = 0
            while self._goes_on(test_before, scope):
                if count >= limits.LOOP_PASSES:
                    raise Fault(f"this loop has not ended after the limit of {limits.LOOP_PASSES} passes")
                yield scope
                count += 1
                if not self._goes_on(test_after, scope):
                    return

        return self._loop(name, body, passes())

    def _goes_on(self, test: SyntaxNode | None, scope: Scope) -> bool:
        if test is None:
            return True
        word, condition = test.args
        holds = bool(self.workspace.evaluator.number(condition, scope))
        return holds if word == "while" else not holds

    def _loop(self, name: str | None, body: SyntaxNode, passes: Iterator[Scope]) -> Solves:
        for scope in passes:
            try:
                yield from self._execute(body, scope)
            except _LoopJump as jump:
                if jump.loop_name not in (None, name):
                    raise
                if jump.word == "break":
                    return

    # Commands whose arguments are words, not expressions

    def _textual(self, node: SyntaxNode, scope: Scope) -> Solves:
        _, command, text = re.split(r"\b", node.args[0], maxsplit=2)
        words = _WORD_OR_COMMA.findall(text)
        if command in ("model", "data", "include", "commands") and words:
            as_data = self._in_data_mode if command == "include" else command == "data"
            yield from self._read(self._locate(unquote(text.strip())), as_data, scope)
        else:
            self._word_command(node, command, words)

    def _word_command(self, node: SyntaxNode, command: str, words: list[str]) -> None:
        match [command, *words]:
            case ["end", *_]:
                raise _EndOfFile
            case ["quit" | "exit", *_]:
                raise _EndOfScript
            case ["model" | "data"]:
                self._set_mode(data=command == "data")
            case ["option" | "options", *_]:
                self.workspace.options.update(_option_settings(words))
            case ["reset"]:
                self.workspace = Workspace(self.workspace.options)
            case ["reset", "option" | "options", *_]:
                self.workspace.options.clear()
            case ["reset" | "update", "data", *names]:
                self.workspace.reopen_data(_without_commas(names), keep_values=command == "update")
            case ["delete" | "purge", _, *_]:
                for name in _without_commas(words):
                    self.workspace.entities.delete(name, with_users=command == "purge")
            case ["close", *_]:
                pass  # no file is ever open
            case _ if command in _FORBIDDEN_COMMANDS:
                self.console.warn_of_forbidden(node, f"`{command}`")
            case _ if command in _UNSUPPORTED_OUTPUT:
                self.console.warn_of_unsupported(node, f"`{command}`")
            case _:
                beginning = " ".join([command, *words[:1]])
                raise Fault(f"`{beginning}` is not supported; remove it")


def _option_settings(words: list[str]) -> Iterator[tuple[str, str]]:
    """From `option a 1, b 'x' 'y';`. The words of a value are joined, and a name with no value sets nothing."""
    for _, group in itertools.groupby(words, lambda word: word == ","):
        name, *value = group
        if value:
            yield name, "".join(map(unquote, value))


def _without_commas(words: list[str]) -> list[str]:
    return [word for word in words if word != ","]


def _is_data_file(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(".dat")
