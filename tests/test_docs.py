"""The manual's examples run, and its generated and structural claims are true."""

import re
import subprocess
import sys

import pytest
from support import ROOT, cli

import bilevel_nl
from bilevel_nl._core.errors import Code

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    found = [(page, code) for page in PAGES for code in re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text())]
    return [pytest.param(code, id=f"{page.stem}{k}") for k, (page, code) in enumerate(found)]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_print_what_they_say(code):
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert printed.splitlines() == re.findall(r"print\(.*\)  # (.*)", code) != []


@pytest.mark.parametrize("code", blocks("ampl"))
def test_ampl_examples_solve(tmp_path, code):
    (tmp_path / "example.mod").write_text(code)
    result = bilevel_nl.solve(tmp_path / "example.mod")
    assert (result.code, result.warnings) == (0, ())


def test_the_readmes_session(tmp_path):
    (tmp_path / "toll.mod").write_text(blocks("ampl")[0].values[0])
    command, _, output = blocks("console")[0].values[0].partition("\n")
    assert cli(*command.split()[2:], cwd=tmp_path).stdout == output


def test_the_options_page_is_current():
    made = subprocess.check_output([sys.executable, ROOT / "scripts/options_page.py"], text=True)
    assert (ROOT / "docs/options.md").read_text() == made


def test_every_code_is_explained():
    explained = " ".join(re.findall(r"^\| ([\d, ]+) \|", (ROOT / "docs/results.md").read_text(), re.M))
    assert {int(code) for code in Code} <= set(map(int, re.findall(r"\d+", explained)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert all((page.parent / target).exists() for target in re.findall(r"\]\(([\w./-]+)", page.read_text()))


def test_the_run_script_names_a_model_that_solves():
    (model,) = re.findall(r"\$root/(\S+\.mod)", (ROOT / "scripts" / "run").read_text())
    assert bilevel_nl.solve(ROOT / model).code < 200


def test_the_architecture_page_names_files_that_exist():
    paths = re.findall(r"`(_[a-z_]+/[\w/.]*)`", (ROOT / "docs/architecture.md").read_text())
    assert paths
    assert [path for path in paths if not (ROOT / "bilevel_nl" / path).exists()] == []
