"""A statement's text to its tree, by the grammar in ampl.lark."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import Any

import lark

from bilevel_nl._core.errors import InputError

from .source import STRING, Statement, unquote

_UNSUPPORTED = {
    "environ": "environments",
    "function": "imported functions",
    "load": "imported functions",
    "call": "imported functions",
    "table": "tables",
    "read": "the read command",
    "node": "network declarations",
    "arc": "network declarations",
    "solution": "the solution command",
}
_UNSUPPORTED_WITHIN = re.compile(
    r"==>|<==>?|\b(coeff|cover|to_come|net_in|net_out|alldiff|numberof|atleast|atmost|exactly|interval)\b"
)
_SPELLINGS = {
    "||": "or",
    "&&": "and",
    "!": "not",
    "==": "=",
    "<>": "!=",
    "**": "^",
    "intersect": "inter",
    "product": "prod",
}
_BRACKETS = re.compile(rf"{STRING}|\b(?:display|printf|print|if|then)\b|>>|>(?!=)|[][(){{}};]")


class SyntaxNode:
    __slots__ = ("args", "kind", "offset", "statement")

    def __init__(self, kind: str, args: list[Any], statement: Statement, offset: int) -> None:
        self.kind, self.args, self.statement, self.offset = kind, args, statement, offset

    @property
    def place(self) -> str:
        return self.statement.source.place(self.statement.offset + self.offset)

    def error(self, message: str) -> InputError:
        return self.statement.error(self.offset, message)

    def names(self) -> set[str]:
        """Every name that is referred to below this node."""
        found, waiting = set(), [self]
        while waiting:
            node = waiting.pop()
            if node.kind == "reference":
                found.add(node.args[0])
            waiting += [arg for arg in node.args if isinstance(arg, SyntaxNode)]
        return found


class _Builder:
    """Lark calls one method for each rule as it reduces, so deep expressions need no recursion."""

    statement: Statement

    def __getattr__(self, kind: str) -> Any:
        if kind.startswith("_") or not kind.islower():
            raise AttributeError(kind)
        return functools.partial(self._build, kind)

    def _build(self, kind: str, children: list[Any]) -> SyntaxNode:
        located = (c.offset if isinstance(c, SyntaxNode) else c.start_pos for c in children if c is not None)
        offset = next(located, 0)
        args: list[Any] = [c if c is None or isinstance(c, SyntaxNode) else str(c) for c in children]
        if kind == "number":
            args = [float(re.sub("[dD]", "e", args[0]))]
        elif kind == "string":
            args = [unquote(args[0])]
        elif kind in ("prefix", "iterated", "attribute"):
            args[0] = _SPELLINGS.get(args[0], args[0])
        elif kind == "infix":
            args[1] = re.sub(r"^(not\s+|!\s*)(?=[iw])", "not ", _SPELLINGS.get(args[1], args[1]))
            if args[1] in ("+", "-"):  # a + b - c becomes one node: signs and terms by turns
                if args[0].kind == "terms":
                    args[0].args += args[1:]
                    return args[0]
                kind, args = "terms", ["+", *args]
        elif kind == "chain":  # a <= b <= c means a <= b and b <= c
            links = [self._build("infix", children[k : k + 3]) for k in range(0, len(args) - 1, 2)]
            return functools.reduce(lambda a, b: SyntaxNode("infix", [a, "and", b], self.statement, offset), links)
        elif kind == "over":
            return args[0]
        return SyntaxNode(kind, args, self.statement, offset)


@functools.cache
def _parser() -> tuple[lark.Lark, _Builder]:
    builder: Any = _Builder()
    grammar = Path(__file__).with_name("ampl.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", transformer=builder), builder


def _mark_redirections(text: str) -> str:
    """In an output command a bare > names a file, and is no comparison. The grammar knows it by a NUL."""
    marked, depth, output_at = list(text), 0, None
    for mark in _BRACKETS.finditer(text):
        word = mark[0]
        depth += (word in ("(", "[", "{", "if")) - (word in (")", "]", "}", "then"))
        if word in ("display", "printf", "print", ";"):
            output_at = None if word == ";" else depth
        elif word in (">", ">>") and depth == output_at:
            marked[mark.start()] = "\0"
    return "".join(marked)


def parse(statement: Statement) -> SyntaxNode:
    parser, builder = _parser()
    builder.statement, text = statement, statement.text
    if ">" in text and ("print" in text or "display" in text):
        text = _mark_redirections(text)
    if not text.endswith((";", "}")):
        text += ";"
    try:
        node: Any = parser.parse(text)
    except lark.UnexpectedInput as error:
        raise _explain(statement, error.pos_in_stream or 0) from None
    return node


def _explain(statement: Statement, offset: int) -> InputError:
    text = statement.text
    for word in re.finditer(r"(?:^|[;{}]|\bthen|\belse)\s*(\w+)", text[: offset + 40]):
        if word[1] in _UNSUPPORTED and word.start(1) <= offset:
            return statement.error(
                word.start(1), f"`{word[1]}` is not supported ({_UNSUPPORTED[word[1]]}); rewrite the model without it"
            )
    if construct := _UNSUPPORTED_WITHIN.search(text, max(0, offset - 12), offset + 12):
        return statement.error(construct.start(), f"`{construct[0]}` is not supported; rewrite the model without it")
    found = re.compile(r"\w+|\S").match(text, offset)
    if found and found[0] in ("or", "and"):
        return statement.error(
            offset, f"logical constraints (`{found[0]}`) are not supported; use complements or binaries"
        )
    first_on_line = not text[text.rfind("\n", 0, offset) + 1 : offset].strip() and offset > 0
    hint = "; is a semicolon missing above?" if first_on_line else ""
    return statement.error(
        offset, f"syntax error at {found[0]!r}{hint}" if found else "syntax error at the statement's end"
    )
