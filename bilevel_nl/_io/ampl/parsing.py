"""A statement's text to its tree, by the grammar in ampl.lark."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import Any

import lark

from bilevel_nl._errors import InputError

from .source import STRING, Statement, unquote
from .syntax import SyntaxNode

_SYNONYMS = {
    "||": "or",
    "&&": "and",
    "!": "not",
    "==": "=",
    "<>": "!=",
    "**": "^",
    "intersect": "inter",
    "product": "prod",
}
_NEGATED_MEMBERSHIP = re.compile(r"^(not\s+|!\s*)(?=[iw])")  # before `in` or `within`
_REDIRECTION_CONTEXT = re.compile(rf"{STRING}|\b(?:display|printf|print|if|then)\b|>>|>(?!=)|[][(){{}};]")

_UNSUPPORTED_STATEMENTS = {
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
_UNSUPPORTED_CONSTRUCT = re.compile(
    r"==>|<==>?|\b(coeff|cover|to_come|net_in|net_out|alldiff|numberof|atleast|atmost|exactly|interval)\b"
)
_FIRST_WORD_OF_COMMAND = re.compile(r"(?:^|[;{}]|\bthen|\belse)\s*(\w+)")
_WORD_OR_SYMBOL = re.compile(r"\w+|\S")

# Characters around a syntax error that are searched for its cause.
_COMMAND_WORD_REACH = 40  # after it, so that a first word that starts at the error is read whole
_CONSTRUCT_REACH = 12  # on each side: the longest of those words and some blanks. One further off is not the cause


def parse(statement: Statement) -> SyntaxNode:
    parser, builder = _parser()
    builder.statement = statement
    text = statement.text
    if ">" in text and ("print" in text or "display" in text):
        text = _mark_redirections(text)
    if not text.endswith((";", "}")):
        text += ";"
    try:
        node: Any = parser.parse(text)
    except lark.UnexpectedInput as error:
        raise _explain(statement, error.pos_in_stream or 0) from None
    return node


class _SyntaxTreeBuilder:
    """Lark calls one method for each rule as it reduces, so deep expressions need no recursion."""

    statement: Statement

    def __getattr__(self, kind: str) -> Any:
        if kind.startswith("_") or not kind.islower():
            raise AttributeError(kind)
        return functools.partial(self._build, kind)

    def _build(self, kind: str, children: list[Any]) -> SyntaxNode:
        offset = _first_offset(children)
        args: list[Any] = [str(child) if isinstance(child, lark.Token) else child for child in children]
        if kind == "infix":
            return self._infix(args, offset)
        if kind == "chain":
            return self._chain(children, offset)
        if kind == "over":
            return args[0]
        if kind == "number":
            args = [float(re.sub("[dD]", "e", args[0]))]
        elif kind == "string":
            args = [unquote(args[0])]
        elif kind in ("prefix", "iterated", "attribute"):
            args[0] = _SYNONYMS.get(args[0], args[0])
        return SyntaxNode(kind, args, self.statement, offset)

    def _infix(self, args: list[Any], offset: int) -> SyntaxNode:
        """a + b - c becomes one node of the kind `terms`, with signs and terms by turns: +, a, +, b, -, c."""
        left, word, right = args
        word = _NEGATED_MEMBERSHIP.sub("not ", _SYNONYMS.get(word, word))
        if word not in ("+", "-"):
            return SyntaxNode("infix", [left, word, right], self.statement, offset)
        if left.kind != "terms":
            return SyntaxNode("terms", ["+", left, word, right], self.statement, offset)
        left.args += [word, right]
        return left

    def _chain(self, children: list[Any], offset: int) -> SyntaxNode:
        """a <= b <= c means a <= b and b <= c."""
        conjunction, *others = [self._build("infix", children[k : k + 3]) for k in range(0, len(children) - 1, 2)]
        for comparison in others:
            conjunction = SyntaxNode("infix", [conjunction, "and", comparison], self.statement, offset)
        return conjunction


def _first_offset(children: list[Any]) -> int:
    for child in children:
        if isinstance(child, SyntaxNode):
            return child.offset
        if child is not None:
            return child.start_pos
    return 0


@functools.cache
def _parser() -> tuple[lark.Lark, _SyntaxTreeBuilder]:
    builder: Any = _SyntaxTreeBuilder()
    grammar = Path(__file__).with_name("ampl.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", transformer=builder), builder


def _mark_redirections(text: str) -> str:
    """In an output command a bare > names a file, and is no comparison. The grammar knows it by a NUL."""
    marked = list(text)
    depth = 0  # of brackets, which include if ... then
    depth_of_output = None  # while inside an output command
    for mark in _REDIRECTION_CONTEXT.finditer(text):
        word = mark[0]
        if word in ("(", "[", "{", "if"):
            depth += 1
        elif word in (")", "]", "}", "then"):
            depth -= 1
        elif word in ("display", "printf", "print"):
            depth_of_output = depth
        elif word == ";":
            depth_of_output = None
        elif word in (">", ">>") and depth == depth_of_output:
            marked[mark.start()] = "\0"
    return "".join(marked)


def _explain(statement: Statement, offset: int) -> InputError:
    """The likeliest cause of a syntax error at this offset."""
    text = statement.text
    for command in _FIRST_WORD_OF_COMMAND.finditer(text[: offset + _COMMAND_WORD_REACH]):
        word = command[1]
        if word in _UNSUPPORTED_STATEMENTS and command.start(1) <= offset:
            message = f"`{word}` is not supported ({_UNSUPPORTED_STATEMENTS[word]}); rewrite the model without it"
            return statement.error(command.start(1), message)

    construct = _UNSUPPORTED_CONSTRUCT.search(text, max(0, offset - _CONSTRUCT_REACH), offset + _CONSTRUCT_REACH)
    if construct:
        return statement.error(construct.start(), f"`{construct[0]}` is not supported; rewrite the model without it")

    unexpected = _WORD_OR_SYMBOL.match(text, offset)
    if not unexpected:
        return statement.error(offset, "syntax error at the statement's end")
    word = unexpected[0]
    if word in ("or", "and"):
        return statement.error(offset, f"logical constraints (`{word}`) are not supported; use complements or binaries")
    line_start = text.rfind("\n", 0, offset) + 1
    starts_later_line = offset > 0 and not text[line_start:offset].strip()
    hint = "; is a semicolon missing above?" if starts_later_line else ""
    return statement.error(offset, f"syntax error at {word!r}{hint}")
