"""What a script shows the user: its output, and warnings about the commands that are skipped."""

from __future__ import annotations

from bilevel_nl._core.log import printable

from .evaluator import AmplEvaluator, Scope
from .expanded import expanded
from .output import render
from .syntax import SyntaxNode


class ScriptConsole:
    """If it is `quiet`, output is not even evaluated. Warnings are kept for the caller in any case."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self.warnings: list[str] = []

    def show(self, text: str) -> None:
        if not self._quiet:
            print(printable(text), end="")

    def output(self, evaluator: AmplEvaluator, node: SyntaxNode, scope: Scope) -> None:
        """display, print and printf."""
        *_, redirection = node.args
        if redirection is not None:
            self.warn_of_forbidden(node, "output to a file")
            return
        undeclared = node.names() - evaluator.entities.keys()
        generic_names = [name for name in undeclared if name.startswith("_")]  # such as _var and _conname
        if generic_names:
            self.warn_of_unsupported(node, f"AMPL's {min(generic_names)}")
        elif not self._quiet:
            self.show(render(evaluator, node, scope))

    def expand(self, evaluator: AmplEvaluator, node: SyntaxNode, scope: Scope) -> None:
        if not self._quiet:
            self.show(expanded(evaluator, node, scope))

    def warn_of_forbidden(self, node: SyntaxNode, what: str) -> None:
        self._warn(f"{node.place}: {what} is skipped; a model cannot run programs or write files")

    def warn_of_unsupported(self, node: SyntaxNode, what: str) -> None:
        self._warn(f"{node.place}: this output is skipped, since {what} is not supported")

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
