"""One problem of a collection with one method, solved in a process of its own."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from bilevel_nl._core.errors import InputError
from bilevel_nl._io import files
from bilevel_nl._io.nl.reader import stub_of

from .discovery import Entry
from .results import ResultRow, judge

_REFERRED = re.compile(r"""\b(?:include|model|data|commands)[ \t]+(?:"([^"\n]+)"|'([^'\n]+)'|([^\s;]+))""")
running: set[subprocess.Popen[bytes]] = set()


@dataclass(frozen=True)
class Task:
    entry: Entry
    settings: dict[str, str]
    memory: float  # in GB
    key: str = ""

    def row(self, **cells: object) -> ResultRow:
        options = " ".join(f"{name}={value}" for name, value in sorted(self.settings.items()) if name != "method")
        reference = self.entry.reference if isinstance(self.entry.reference, float) else None
        row = ResultRow(self.entry.name, self.settings["method"], reference=reference, options=options, key=self.key)
        return dataclasses.replace(row, **cells)  # type: ignore[arg-type]


def make_tasks(entry: Entry, runs: list[dict[str, str]], memory: float) -> list[Task]:
    """A task for each of these settings. Its key changes with anything that could change its result."""
    content = b"".join(bundle(entry).values())

    def key(settings: dict[str, str]) -> str:
        terms = repr((entry.name, entry.reference, sorted(settings.items()), memory)).encode()
        return f"k{hashlib.sha256(terms + content).hexdigest()[:16]}"

    return [Task(entry, settings, memory, key(settings)) for settings in runs]


def bundle(entry: Entry) -> dict[Path, bytes]:
    """The content of every file that the problem reads: name files, and whatever a model includes."""
    found: dict[Path, bytes] = {}
    waiting = list(entry.files)
    if not files.is_model_file(stub := waiting[0]):
        waiting += [stub_of(stub).with_name(stub_of(stub).name + ending) for ending in (".row", ".col")]
    while waiting:
        with contextlib.suppress(InputError, OSError):  # the solve will say what is wrong
            path = files.find(waiting.pop(0))
            if path is not None and (path := Path(os.path.abspath(path))) not in found:
                found[path] = path.read_bytes()
                if files.is_model_file(stub):
                    waiting += [path.parent / "".join(name) for name in _REFERRED.findall(files.decode(found[path]))]
    return found


def run_task(task: Task) -> ResultRow:
    limit = float(task.settings["timelimit"])
    with tempfile.TemporaryDirectory(prefix="bilevel_nl-") as folder:
        answer, errors = Path(folder, "answer.json"), Path(folder, "errors.txt")
        request = {"files": list(map(str, task.entry.files)), "settings": task.settings, "memory": task.memory}
        command = [sys.executable, "-m", "bilevel_nl._frontends.collection.worker", json.dumps(request), str(answer)]
        began = time.monotonic()
        with (
            errors.open("wb") as stderr,
            subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=stderr, start_new_session=True
            ) as process,
        ):
            running.add(process)
            try:
                process.wait(1.1 * limit + 5 if math.isfinite(limit) else None)
                ending = f"the process ended with status {process.returncode}"
            except subprocess.TimeoutExpired:
                ending = "the process overran its time limit and was stopped"
            finally:
                process.kill()
                running.discard(process)
        seconds = round(time.monotonic() - began, 3)
        try:
            found = json.loads(answer.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            last = errors.read_text(errors="replace").strip().rpartition("\n")[2][:300]
            return task.row(seconds=seconds, message=f"{ending}{f': {last}' * bool(last)}")
    if found["code"] is None:
        return task.row(seconds=seconds, message=found["message"])
    verdict = judge(found["code"], found["objective"], found.pop("maximise"), task.entry.reference)
    return task.row(verdict=verdict, seconds=seconds, **found)


def run_bundled(task: Task, contents: dict[str, bytes], inputs: list[str]) -> ResultRow:
    """On another machine: lay the files out in a scratch folder, by their relative paths, and run there."""
    with tempfile.TemporaryDirectory(prefix="bilevel_nl-") as folder:
        for name, content in contents.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        entry = dataclasses.replace(task.entry, files=tuple(Path(folder, name) for name in inputs))
        row = run_task(dataclasses.replace(task, entry=entry))
    return dataclasses.replace(row, message=row.message.replace(folder + os.sep, ""))
