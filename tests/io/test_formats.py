"""A new input format is a reader and one row of the table, and nothing else."""

import csv
import gzip
import os
import re
import runpy
import sys

import pytest
from support import cli, read_sol

import bilevel_nl
from bilevel_nl._frontends.cli.main import main
from bilevel_nl._frontends.collection.discovery import discover
from bilevel_nl._frontends.collection.task import make_tasks
from bilevel_nl._io import formats

READER = '''
"""NAME.toy has the limits of x, and NAME.cost its cost c: minimise c x + y, where the follower's y copies x."""

from bilevel_nl._io.files import read_text
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Problem


def read_toy(paths):
    limits_file, cost_file = paths
    lower, upper = map(float, read_text(limits_file).split())
    problem = Problem(lower=[lower, 0], upper=[upper, 100], row_lower=[0], row_upper=[100], maximise=[False, False])
    zero = problem.graph.number(0)
    problem.rows = [Body(zero, [0, 1], [-1, 1])]
    problem.objectives = [Body(zero, [0, 1], [float(read_text(cost_file)), 1]), Body(zero, [1], [1])]
    problem.names = {VAR: ["x", "y"], ROW: ["copy"], OBJECTIVE: ["F", "f"]}
    problem.suffixes = {(VAR, "level"): {1: 2}, (ROW, "level"): {0: 2}, (OBJECTIVE, "level"): {1: 2}}
    return problem
'''
ROW = """
from bilevel_nl._io.formats import FORMATS, Format

FORMATS.append(
    Format(
        endings=(".toy",),
        reader="toy_reader:read_toy",
        usage="FILE.toy FILE.cost",
        collected=(".toy", ".toy.gz"),
        companions=(".cost",),
    )
)
"""


@pytest.fixture
def contribution(tmp_path, monkeypatch):
    """The toy format, in this process and in any other that has the returned folder on its path."""
    (folder := tmp_path / "contribution").mkdir()
    (folder / "toy_reader.py").write_text(READER)
    (folder / "sitecustomize.py").write_text(ROW)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(formats, "FORMATS", list(formats.FORMATS))
    runpy.run_path(str(folder / "sitecustomize.py"))
    yield folder
    sys.modules.pop("toy_reader", None)


@pytest.fixture
def toys(tmp_path, contribution):
    (folder := tmp_path / "toys").mkdir()
    (folder / "a.toy").write_text("1 3")
    (folder / "a.cost").write_text("-2")
    (folder / "B.TOY.gz").write_bytes(gzip.compress(b"2 5"))
    (folder / "b.cost").write_text("1")
    return folder


def test_the_python_call_takes_it(toys):
    result = bilevel_nl.solve(toys / "a.toy", toys / "a.cost")
    assert (result.code, result.leader_objective, result.values) == (0, -3, {"x": 3, "y": 3})


def test_the_command_solves_and_translates_it(toys, capsys):
    paths = [str(toys / "B.TOY.gz"), str(toys / "b.cost")]
    assert main([*paths, "-s", "method=bb"]) == 0
    assert "F = 4, f = 2; method bb" in capsys.readouterr().out
    assert read_sol(toys / "B.sol")[2] == [2, 2]
    assert main([*paths, "--write", str(toys / "out.nl")]) == 0
    assert bilevel_nl.solve(toys / "out.nl").values == {"x": 2, "y": 2}
    assert main([str(toys / "out.nl"), "--write", "again.nl"]) == 1
    assert re.search(r"--write is for a \.mod, .* or \.toy file", capsys.readouterr().err)


def test_discovery_finds_it_without_importing_its_reader(toys):
    entries = discover(toys)
    assert [(entry.name, [path.name for path in entry.files]) for entry in entries] == [
        ("B", ["B.TOY.gz", "b.cost"]),
        ("a", ["a.toy", "a.cost"]),
    ]
    assert "toy_reader" not in sys.modules
    with pytest.raises(bilevel_nl.InputError, match=r"holds no \.nl, .* or \.toy files"):
        discover(toys.parent)


def test_a_collection_runs_it_and_the_help_shows_it(toys, contribution, tmp_path):
    env = {"PYTHONPATH": os.pathsep.join([str(contribution), *filter(None, [os.environ.get("PYTHONPATH")])])}
    cli(toys, "--csv", tmp_path / "out.csv", env=env)
    rows = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert {row["name"]: row["objective"] for row in rows} == {"a": "-3.0", "B": "4.0"}
    assert "bilevel_nl FILE.toy FILE.cost [--write OUT.nl]" in cli("--help", env=env).stdout


def test_the_version_imports_no_reader():
    imports = cli("-v", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "bilevel_nl._io.formats" in imports
    for row in formats.FORMATS:
        module, _, _ = row.reader.partition(":")
        assert module not in imports


@pytest.mark.parametrize(
    ("names", "key"),
    [
        (["p.nl.gz", "p.row", "p.col"], "kf8ed499eb95c1e87"),
        (["p.mod", "p.dat", "included.inc"], "kc49b12d576787740"),
        (["p.mps.gz", "p.txt"], "k232cca8d9db4242c"),
    ],
)
def test_resume_keys_stay_as_results_files_have_them(tmp_path, names, key):
    for name in names:
        (tmp_path / name).write_text(f"include included.inc; # {name}")
    (entry,) = discover(tmp_path)
    (task,) = make_tasks(entry, [{"timelimit": "60", "method": "auto"}], 4.0)
    assert task.key == key
