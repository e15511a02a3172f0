"""The rules of docs/architecture.md that a program can check."""

import ast
import graphlib
import importlib
import re
import tokenize
from collections import defaultdict

import pytest
from support import ROOT

from bilevel_nl._core.options import METHODS
from bilevel_nl._solvers.methods import MODULES

PACKAGE = ROOT / "bilevel_nl"
TREES = {path: ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}
CONSTANT = re.compile(r"_?[A-Z][A-Z0-9_]+")


def place(path, node):
    return f"{path.relative_to(PACKAGE)}:{node.lineno}"


def imported_files(path):
    """Also those that are imported inside a function, or only for a type."""
    for node in ast.walk(TREES[path]):
        if not isinstance(node, ast.ImportFrom):
            continue
        start = path.parents[node.level - 1] if node.level else ROOT
        module = start.joinpath(*(node.module or "").split("."))
        for target in (module, *(module / alias.name for alias in node.names)):
            if target.with_suffix(".py") in TREES:
                yield target.with_suffix(".py")


def folders_in_order():
    """As the first table of the page lists them."""
    table = (ROOT / "docs/architecture.md").read_text().partition("## One run")[0]
    return [PACKAGE / name for name in re.findall(r"^\| `(_[a-z/]+)/`", table, re.MULTILINE)]


def test_the_page_lists_every_folder():
    assert {path for path in PACKAGE.glob("_[a-z]*") if (path / "__init__.py").exists()} <= set(folders_in_order())


def test_imports_run_down_the_pages_table():
    order = folders_in_order()

    def rank(path):
        return max((k for k, folder in enumerate(order) if path.is_relative_to(folder)), default=None)

    for path in TREES:
        if path.name == "methods.py" or rank(path) is None:
            continue
        for target in imported_files(path):
            assert target.name == "methods.py" or (rank(target) or 0) <= rank(path), (path, target)


def test_there_is_no_import_cycle():
    graphlib.TopologicalSorter({path: set(imported_files(path)) for path in TREES}).prepare()


def test_the_tests_folders_are_the_packages():
    for path in (ROOT / "tests").glob("*/**/test_*.py"):
        assert (PACKAGE / f"_{path.parent.relative_to(ROOT / 'tests')}").is_dir(), path


def test_every_method_has_a_module():
    assert set(METHODS) == set(MODULES)


def constants(path):
    for node in TREES[path].body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            for name in (part for target in targets for part in ast.walk(target) if isinstance(part, ast.Name)):
                if CONSTANT.fullmatch(name.id):
                    yield name.id.lstrip("_"), node


def is_number(node):
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)


def has_number(node):
    return any(map(is_number, ast.walk(node)))


def test_one_name_has_one_meaning():
    homes = defaultdict(list)
    for path, tree in TREES.items():
        for name, node in constants(path):
            if has_number(node):
                homes[name].append(place(path, node))
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(place(path, node))
    assert {name: places for name, places in homes.items() if len(places) > 1} == {}


def numbers_with_no_reason(path):
    """A reason is a comment on the constant's line, or above its block of lines."""
    with path.open() as file:
        comments = {
            token.start[0] for token in tokenize.generate_tokens(file.readline) if token.type == tokenize.COMMENT
        }
    lines = path.read_text().splitlines()
    for _, node in constants(path):
        if not any(is_number(part) and part.value not in (0, 1, 2) for part in ast.walk(node)):
            continue
        first = node.lineno
        while lines[first - 2].strip():
            first -= 1
        above = [number for number in range(first, node.lineno) if lines[number - 1].startswith("#")]
        if not above and comments.isdisjoint(range(node.lineno, node.end_lineno + 1)):
            yield node


def unnamed_tolerances(path):
    """A number inside a function that is far from one is a tolerance or a budget."""
    for definition in TREES[path].body:
        if isinstance(definition, ast.FunctionDef | ast.ClassDef) and path.name != "options.py":
            for node in filter(is_number, ast.walk(definition)):
                if 0 < node.value <= 0.01 or node.value >= 1000:
                    yield node


def chained_conditionals(path):
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.IfExp) and any(isinstance(part, ast.IfExp) for part in (node.body, node.orelse)):
            yield node


def products_with_a_truth_value(path):
    def is_truth_value(node):
        is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        is_cast = isinstance(node, ast.Call) and ast.unparse(node.func) == "bool"
        return is_negation or is_cast or isinstance(node, ast.Compare | ast.BoolOp)

    for node in ast.walk(TREES[path]):
        is_product = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        if is_product and (is_truth_value(node.left) or is_truth_value(node.right)):
            yield node


def packed_assignments(path):
    """Two that belong together, as a lower and an upper bound, may share a line."""
    for node in ast.walk(TREES[path]):
        is_unpacking = isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple)
        if is_unpacking and isinstance(node.value, ast.Tuple) and len(node.value.elts) > 2:
            yield node


RULES = (
    numbers_with_no_reason,
    unnamed_tolerances,
    chained_conditionals,
    products_with_a_truth_value,
    packed_assignments,
)


@pytest.mark.parametrize("breaches", RULES)
def test_there_are_no(breaches):
    assert [place(path, node) for path in TREES for node in breaches(path)] == []


def test_the_scripts_import_names_that_exist():
    """Also in the programs that they hold as text."""
    text = "\n".join(path.read_text() for path in (ROOT / "scripts").glob("*.py"))
    imports = re.findall(r"^from (bilevel_nl\S*) import (.*)", text, re.MULTILINE)
    assert imports
    for module, names in imports:
        assert all(hasattr(importlib.import_module(module), name) for name in names.split(", ")), module
