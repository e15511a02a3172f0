"""Runs AMPL files statement by statement, pausing at each `solve`. It never runs a program or writes a file."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bilevel_nl._core import limits
from bilevel_nl._core.errors import InputError
from bilevel_nl._core.log import printable
from bilevel_nl._core.options import parse_settings
from bilevel_nl._io import files
from bilevel_nl._io.problem import Problem, presolve_warning
from bilevel_nl._result import Result

from . import INCLUDE_FILE
from .data import read_data
from .entities import Entities, Entity, Held
from .evaluate import ExpressionEvaluator, Scope
from .expanded import expanded
from .instance import Instance
from .output import render
from .problems import NamedProblems
from .source import STRING, SourceFile, unquote
from .syntax import SyntaxNode, parse
from .values import Fault, Key, as_number

Solves = Iterator[Instance]
_DATA_STATEMENT = re.compile(r"(set|param|var)\b\s*(\w*)")
_WORDS = re.compile(rf"{STRING}|[^\s,]+|,")
_SOLVE_RESULT = ("solved", "solved?", "infeasible", "unbounded", "limit", "failure")
_UNSHOWN = ("show", "xref", "csvdisplay", "_display")
_FORBIDDEN = ("shell", "write", "remove", "cd")


class _Jump(Exception):
    """break, continue, end or quit, with the loop's name if one is given."""


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, limits.MODEL_DEPTH))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


class Session:
    def __init__(self, paths: Sequence[Path], quiet: bool = False) -> None:
        self._waiting, self._quiet = list(paths), quiet
        self._first = paths[0]
        self._warnings: list[str] = []
        self._open: list[Path] = []
        self._in_data = self._after_command = self._solved = False
        self._reset({})
        self._solves = self._run()

    def _reset(self, options: dict[str, str]) -> None:
        self._entities, self._checks = Entities(), list[SyntaxNode]()
        self._builtins: dict[str, Any] = {
            "Infinity": math.inf,
            "solve_result": "?",
            "solve_result_num": -1.0,
            "solve_message": "",
        }
        self._evaluator = ExpressionEvaluator(self._entities, self._builtins)
        self._problems = NamedProblems(self._evaluator, options)

    @property
    def _options(self) -> dict[str, str]:
        return self._problems.options

    def until_solve(self) -> Problem:
        """The problem at the first `solve`, or at the end of the files if there is none."""
        problem = self._advance()
        assert problem is not None
        return problem

    def resume(self, result: Result) -> Problem | None:
        """Take in a result, and run on to the next `solve`, if there is one."""
        for items, values in ((self._instance.variables, result.values), (self._instance.rows, result.multipliers)):
            for item, value in zip(items, values.values()):
                if item is not None:
                    item[0].given[item[1]] = value
        for item, cost in zip(self._instance.variables, result.reduced_costs.values()):
            if item is not None:
                item[0].reduced_costs[item[1]] = cost
        self._builtins.update(
            solve_result=_SOLVE_RESULT[result.code // 100],
            solve_result_num=float(result.code),
            solve_message=result.message,
        )
        problem = self._advance()
        for warning in self._warnings if problem is None else ():
            print(printable(f"Warning: {warning}."), file=sys.stderr)
        return problem

    def solver_settings(self) -> dict[str, str]:
        return dict(parse_settings(self._options.get("bilevel_nl_options", "")))

    def _advance(self) -> Problem | None:
        with _deep_recursion():
            instance = next(self._solves, None)
        if instance is None:
            return None
        instance.problem.warnings[:0] = self._warnings
        self._instance, self._warnings = instance, []
        if warning := presolve_warning(instance.problem, self._options.get("presolve")):
            instance.problem.warnings.append(warning)
        return instance.problem

    def _run(self) -> Solves:
        with contextlib.suppress(_Jump):
            while self._waiting:
                yield from self._read_next()
        if not self._solved:
            try:
                yield self._instantiate()
            except RecursionError:
                raise InputError(f"{self._first}: {_TOO_DEEP}") from None

    def _read_next(self) -> Solves:
        path = self._waiting.pop(0)
        return self._read(files.find(path) or path, _is_data_file(path), {})

    def _read(self, path: Path, as_data: bool, scope: Scope) -> Solves:
        outer = self._in_data
        self._open.append(path)
        self._in_data, self._after_command = as_data, False
        try:
            for statement in SourceFile(path).statements():
                data = _DATA_STATEMENT.match(statement.text) if self._in_data else None
                # AMPL leaves data mode at the first command; data for a declared name can only be more data.
                if data and (not self._after_command or not data[2] or data[2] in self._entities):
                    read_data(statement, self._entities)
                    continue
                self._after_command = True
                try:
                    yield from self._execute(self._entities.mark_slices(parse(statement)), scope)
                except RecursionError:
                    raise statement.error(0, _TOO_DEEP) from None
        except _Jump as jump:
            if jump.args[0] in ("break", "continue") and len(self._open) == 1:
                raise jump.args[2].error(f"{jump.args[0]} is outside a loop of that name") from None
            if jump.args[0] != "end":
                raise
        finally:
            self._open.pop()
            self._in_data = outer

    def _execute(self, node: SyntaxNode, scope: Scope) -> Solves:
        try:
            if node.kind == "declare_suffix":
                self._entities.suffix_names.add(node.args[0])
                if node.args[0] == "multiplier":
                    self._entities.multiplier_declarations.append(self._open[-1].name.lower() == INCLUDE_FILE.name)
            elif node.kind.startswith("declare_"):
                self._entities.declare(node)
            elif node.kind != "nothing":
                yield from getattr(self, f"_do_{node.kind}")(node, scope) or ()
        except Fault as fault:
            raise node.error(str(fault)) from None

    def _instantiate(self) -> Instance:
        for check in self._checks:
            for key, scope in self._evaluator.bindings(check.args[0], {}):
                if not self._evaluator.number(check.args[1], scope):
                    raise check.error(f"this check fails{f' at {list(key)}' * bool(key)}")
        self._solved = True
        return Instance(self._entities, self._builtins)

    def _targets(
        self, indexing: SyntaxNode | None, reference: SyntaxNode, scope: Scope, *kinds: str
    ) -> Iterator[tuple[Entity, Key, Scope]]:
        """What a command acts on. An indexed name without subscripts stands for all its members."""
        entity = self._entities.find(reference.args[0])
        if entity.kind not in kinds or entity.definition is not None:
            what = "defined by its declaration" if entity.kind in kinds else f"a {entity.kind}"
            raise Fault(f"this command cannot change {entity.name}, which is {what}")
        for _, inner in self._evaluator.bindings(indexing, scope):
            if reference.args[1] is None and entity.arity:
                yield from ((entity, key, inner) for key, _ in self._evaluator.bindings(entity.indexing, {}))
            else:
                self._evaluator.scope_at(entity, key := self._evaluator.key(reference.args[1], inner))
                yield entity, key, inner

    # Commands

    def _do_redeclare(self, node: SyntaxNode, scope: Scope) -> None:
        if node.args[1].kind in ("check", "declare_suffix"):
            raise Fault("redeclare takes a set, a parameter, a variable, a row or an objective")
        self._entities.declare(node.args[1], again=True)

    def _do_name_problem(self, node: SyntaxNode, scope: Scope) -> None:
        self._problems.declare(node)

    def _do_problem(self, node: SyntaxNode, scope: Scope) -> None:
        if (reference := node.args[-1]) is not None:
            self._problems.switch(reference.args[0], self._evaluator.key(reference.args[1], scope))
        elif not self._quiet:
            print(printable(f"problem {self._problems.name};"))

    def _do_expand(self, node: SyntaxNode, scope: Scope) -> None:
        if not self._quiet:
            print(printable(expanded(self._evaluator, node, scope)), end="")

    def _do_check(self, node: SyntaxNode, scope: Scope) -> None:
        self._checks.append(node)

    def _do_let(self, node: SyntaxNode, scope: Scope) -> None:
        indexing, reference, expression = node.args
        suffix = (reference.args[2] or ".val")[1:]
        own = suffix in ("val", "dual")
        if not own:
            self._entities.check_suffix(suffix)
        kinds = ("set", "param", "var", "row") if own else ("var", "row", "objective")
        # Every right side is computed before anything changes.
        changes = [
            (e, key, self._evaluator.value(expression, inner))
            for e, key, inner in self._targets(indexing, reference, scope, *kinds)
        ]
        for entity, key, value in changes:
            (entity.given if own else entity.suffixes[suffix])[key] = self._evaluator.conform(entity, value)
            entity.assigned.add(key)
        if changes:
            changes[0][0].changed()

    def _do_fix(self, node: SyntaxNode, scope: Scope) -> None:
        word, indexing, reference, expression = node.args
        for entity, key, inner in self._targets(indexing, reference, scope, "var"):
            (entity.held.add if word == "fix" else entity.held.discard)(key)
            if expression is not None:
                entity.given[key] = as_number(self._evaluator.value(expression, inner))

    def _do_drop(self, node: SyntaxNode, scope: Scope) -> None:
        for entity, key, _ in self._targets(node.args[1], node.args[2], scope, "row", "objective"):
            (entity.held.add if node.args[0] == "drop" else entity.held.discard)(key)

    def _do_objective(self, node: SyntaxNode, scope: Scope) -> None:
        for entity in self._entities.values():
            if entity.kind == "objective":
                entity.held = Held(exceptions={key for key, _ in self._evaluator.bindings(entity.indexing, {})})
        for entity, key, _ in self._targets(None, node.args[0], scope, "objective"):
            entity.held.discard(key)

    def _do_solve(self, node: SyntaxNode, scope: Scope) -> Solves:
        while self._waiting and _is_data_file(self._waiting[0]):  # data named on the command line comes first
            yield from self._read_next()
        if node.args[0] is not None and node.args[0].args[0] in self._problems:
            self._do_problem(node, scope)
        elif node.args[0] is not None:
            self._do_objective(node, scope)
        yield self._instantiate()

    def _do_output(self, node: SyntaxNode, scope: Scope) -> None:
        if node.args[3] is not None:
            self._skip(node, "output to a file")
        elif generic := sorted(name for name in node.names() - self._entities.keys() if name.startswith("_")):
            self._warn(f"{node.place}: this output is skipped, since AMPL's {generic[0]} is not supported")
        elif not self._quiet:
            print(printable(render(self._evaluator, node, scope)), end="")

    def _skip(self, node: SyntaxNode, what: str) -> None:
        self._warn(f"{node.place}: {what} is skipped; a model cannot run programs or write files")

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.append(warning)

    def _do_block(self, node: SyntaxNode, scope: Scope) -> Solves:
        for command in node.args:
            yield from self._execute(command, scope)

    def _do_branch(self, node: SyntaxNode, scope: Scope) -> Solves:
        if chosen := node.args[1 if self._evaluator.number(node.args[0], scope) else 2]:
            yield from self._execute(chosen, scope)

    def _do_jump(self, node: SyntaxNode, scope: Scope) -> None:
        raise _Jump(*node.args, node)

    def _loop(self, name: str | None, body: SyntaxNode, passes: Iterator[Scope]) -> Solves:
        for scope in passes:
            try:
                yield from self._execute(body, scope)
            except _Jump as jump:
                if jump.args[0] not in ("break", "continue") or jump.args[1] not in (None, name):
                    raise
                if jump.args[0] == "break":
                    return

    def _do_loop(self, node: SyntaxNode, scope: Scope) -> Solves:
        name, indexing, body = node.args
        return self._loop(name, body, (dict(inner) for _, inner in self._evaluator.bindings(indexing, scope)))

    def _do_repeat(self, node: SyntaxNode, scope: Scope) -> Solves:
        name, before, body, after = node.args

        def goes_on(test: SyntaxNode | None) -> bool:
            return test is None or bool(self._evaluator.number(test.args[1], scope)) == (test.args[0] == "while")

        def passes() -> Iterator[Scope]:
            for count in itertools.count():
                if (count and not goes_on(after)) or not goes_on(before):
                    return
                if count >= limits.LOOP_PASSES:
                    raise Fault(f"this loop has not ended after the limit of {limits.LOOP_PASSES} passes")
                yield scope

        return self._loop(name, body, passes())

    def _do_textual(self, node: SyntaxNode, scope: Scope) -> Solves:
        """The commands whose arguments are words, not expressions."""
        word, text = re.split(r"\b", node.args[0], maxsplit=2)[1:]
        words = _WORDS.findall(text)
        if word in ("end", "quit", "exit"):
            raise _Jump(word, None, node)
        if word in _FORBIDDEN:
            self._skip(node, f"`{word}`")
        elif word.startswith("option"):
            for _, group in itertools.groupby(words, lambda w: w == ","):
                name, *value = group
                if value:
                    self._options[name] = "".join(map(unquote, value))
        elif word in ("model", "data") and not words:
            self._in_data, self._after_command = word == "data", False
        elif word in ("model", "data", "include", "commands") and words:
            as_data = word == "data" or (word == "include" and self._in_data)
            yield from self._read(self._locate(unquote(text.strip())), as_data, scope)
        elif word == "reset" and not words:
            self._reset(self._options)
        elif word == "reset" and words[0] in ("option", "options"):
            self._options.clear()
        elif word in ("reset", "update") and words[:1] == ["data"]:
            for name in [w for w in words[1:] if w != ","] or list(self._entities):
                entity = self._entities.find(name)
                entity.assigned.update(entity.given) if word == "update" else entity.given.clear()
                entity.changed()
        elif word in ("delete", "purge") and words:
            for name in (w for w in words if w != ","):
                self._entities.delete(name, with_users=word == "purge")
        elif word in _UNSHOWN:
            self._warn(f"{node.place}: this output is skipped, since `{word}` is not supported")
        elif word != "close":
            raise Fault(f"`{' '.join([word, *words[:1]])}` is not supported; remove it")

    def _locate(self, name: str) -> Path:
        if len(self._open) >= limits.INCLUDE_DEPTH:
            raise Fault(f"files include each other more than {limits.INCLUDE_DEPTH} deep; does one include itself?")
        name = name.replace("\\", "/")
        places = [self._open[-1].parent / name, Path(name), *[INCLUDE_FILE] * (Path(name).name == INCLUDE_FILE.name)]
        if (found := next(filter(None, map(files.find, places)), None)) is None:
            raise Fault(f"cannot find {name}, beside this file or in the current folder")
        return found


_TOO_DEEP = "an expression or a recursive definition nests past the limit; see docs/limits.md"


def _is_data_file(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(".dat")
