"""Folders of problems: on this machine, on a Dask cluster, and as pages."""

import csv
import gzip
import html.parser
import os
import shutil
import signal
import subprocess
import time

import pytest
from support import MODELS, RUGGED, as_nl, cli

from bilevel_nl import InputError
from bilevel_nl._frontends.collection.discovery import discover
from bilevel_nl._frontends.collection.task import bundle

HOSTILE = "=1+1<img src=x onerror=alert(1)>$a$"


def rows_of(path):
    return {(row["name"], row["method"]): row for row in csv.DictReader(path.read_text().splitlines())}


def wait_for(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("waited two minutes")


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = [], "", []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [
            value
            for name, value in attributes
            if name.endswith(("src", "href")) and value[:1] != "#" and value[:5] != "data:"
        ]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (folder := tmp_path / "set").mkdir()
    return folder


def test_a_folder_with_a_broken_file_two_methods_and_a_report(folder, tmp_path):
    text = as_nl(MODELS / "andreani_linear02.mod", tmp_path).read_bytes()
    (folder / "packed.nl.gz").write_bytes(gzip.compress(text))
    (folder / f"{HOSTILE}.nl").write_bytes(text)
    (folder / "broken.nl").write_bytes(text[:150])
    (folder / "skipped.nl").write_bytes(text)
    (folder / "reference.csv").write_text("name,best\npacked,-16\n")
    results, report = tmp_path / "out.csv", tmp_path / "out.html"
    command = (folder, "--jobs", 2, "--methods", "bb,ir", "--only", "^[^s]", "--csv", results, "--report", report)
    assert "bb: 3 problems: 1 best, 1 solved, 1 failed" in cli(*command).stdout
    rows = rows_of(results)
    assert (len(rows), rows["packed", "bb"]["verdict"], rows["packed", "bb"]["objective"]) == (6, "best", "-16.0")
    assert "broken.nl, line" in rows["broken", "ir"]["message"]
    assert (f"'{HOSTILE}", "bb") in rows
    page = Page(report)
    assert (HOSTILE in page.text, "img" in page.tags, "svg" in page.tags, page.links) == (True, False, True, [])
    assert "Resuming: 6 of 6" in cli(*command).stdout
    assert rows_of(results) == rows


@pytest.mark.parametrize("with_csv", [True, False])
def test_an_interrupted_run_resumes(folder, tmp_path, with_csv):
    for k in range(5):
        shutil.copy(MODELS / "andreani_linear02.mod", folder / f"p{k}.mod")
    command = [str(folder), *["--csv", str(tmp_path / "out.csv")] * with_csv]
    process = subprocess.Popen(["bilevel_nl", *command], stderr=subprocess.PIPE, text=True)

    def saved():
        return [row for path in tmp_path.rglob("*.csv") for row in rows_of(path).values()]

    wait_for(saved)
    process.send_signal(signal.SIGINT)
    assert "run the same command to resume" in process.communicate()[1]
    kept, out = saved(), cli(*command).stdout
    assert f"Resuming: {len(kept)} of 5" in out
    assert "5 problems: 5 solved" in out
    assert all(row in saved() for row in kept) if with_csv else not saved()


def test_time_and_memory_limits_cost_one_row_each(folder, write):
    write(RUGGED, "set/endless.mod")
    write("set S {k in 1..20} := k..1.9e6; var x >= sum {k in 1..20} card(S[k]); minimize F: x;", "set/huge.mod")
    out = cli(folder, "search=global", "timelimit=8", "--memory", "0.4", "--jobs", 2).stdout
    assert "2 problems: 1 limit, 1 failed" in out
    assert "memory" in out


def test_another_file_is_never_overwritten(folder, tmp_path):
    shutil.copy(MODELS / "toll.mod", folder)
    (mine := tmp_path / "mine.csv").write_text("name,phone\nA,1\n")
    assert "is left alone" in cli(folder, "--csv", mine).stderr
    assert mine.read_text() == "name,phone\nA,1\n"


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: ("Résultats\n\n" + text.replace(",", ";").replace("1.5", "1,5").replace("\n", "\n;;;\n")).encode(
            "latin-1"
        ),
        lambda text: text.replace(",", ", ").replace("mod file", "MOD_FILE").rstrip().encode(),
    ],
)
def test_a_table_as_macmpec_has_it(folder, save):
    for name in ("Été.mod", "one.dat", "two.dat"):
        (folder / name).touch()
    (folder / "TABLE.CSV").write_bytes(
        save("name,mod file,dat file,solution\na,été.mod,n/a,1.5\nb,Été.mod,ONE.dat,(I)\nb,Été.mod,two.dat,tba\n")
    )
    found = [(entry.name, [path.name for path in entry.files], entry.reference) for entry in discover(folder)]
    assert found == [
        ("a", ["Été.mod"], 1.5),
        ("b/one.dat", ["Été.mod", "one.dat"], "infeasible"),
        ("b/two.dat", ["Été.mod", "two.dat"], None),
    ]


def test_an_ambiguous_number_is_not_guessed(folder):
    (folder / "a.nl").touch()
    (folder / "reference.csv").write_text("name;best\na;1,234\n")
    with pytest.raises(InputError, match="decimal comma or a thousands separator"):
        discover(folder)


def test_macmpec_as_it_is_distributed(shared):
    entries = discover(shared / "problems/macmpec-ampl")
    assert len({entry.name for entry in entries}) == 193
    assert all(path.is_file() for entry in entries for path in entry.files)


def test_a_cluster_with_no_shared_disk_and_a_worker_that_dies(folder, tmp_path):
    distributed = pytest.importorskip("distributed")
    shutil.copy(MODELS / "colson_bard88ex1.mod", folder)
    for k in range(5):
        shutil.copy(MODELS / "andreani_quadratic1.mod", folder / f"p{k}.mod")
    assert {path.name for path in bundle(discover(folder, only="p0")[0])} == {"p0.mod", "colson_bard88ex1.mod"}
    results = tmp_path / "out.csv"
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        process = subprocess.Popen(["bilevel_nl", folder, "--scheduler", cluster.scheduler_address, "--csv", results])
        wait_for(lambda: results.exists() and rows_of(results))
        shutil.rmtree(folder)
        busy = next(worker for worker in cluster.scheduler.workers.values() if worker.processing)
        os.kill(cluster.workers[busy.name].pid, signal.SIGKILL)
        assert process.wait(120) == 0
    assert [float(row["objective"]) for row in rows_of(results).values()] == pytest.approx([17] * 6)


@pytest.mark.parametrize(("name", "pictures"), [("toll", 2), ("colson_falkliu95", 2), ("colson_toll1", 1)])
def test_the_page_for_one_problem(tmp_path, name, pictures):
    path = as_nl(MODELS / f"{name}.mod", tmp_path)
    names = path.with_suffix(".col")
    names.write_text("".join(f"{HOSTILE}{line}\n" for line in names.read_text().splitlines()))
    assert cli(path, "--report", tmp_path / "page.html").returncode == 0
    page = Page(tmp_path / "page.html")
    assert (page.tags.count("svg"), "img" in page.tags, page.links) == (pictures, False, [])
    assert HOSTILE in page.text
    assert "The follower, solved afresh" in page.text
