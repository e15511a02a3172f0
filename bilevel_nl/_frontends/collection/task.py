"""One problem of a collection with one method, and the key by which an interrupted run knows that it is done."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from bilevel_nl._errors import InputError
from bilevel_nl._io import files
from bilevel_nl._io.formats import format_of

from .discovery import Entry
from .results import ResultRow

_TASK_KEY_DIGITS = 16  # hexadecimal, of a digest: two tasks are most unlikely to share 64 bits


@dataclass(frozen=True)
class Task:
    entry: Entry
    settings: dict[str, str]
    memory: float  # in GB
    key: str = ""

    def row(self, **cells: object) -> ResultRow:
        """Its row of the results file, with these cells for the outcome."""
        options = " ".join(f"{name}={value}" for name, value in sorted(self.settings.items()) if name != "method")
        reference = self.entry.reference if isinstance(self.entry.reference, float) else None
        row = ResultRow(self.entry.name, self.settings["method"], reference=reference, options=options, key=self.key)
        return dataclasses.replace(row, **cells)  # type: ignore[arg-type]


def make_tasks(entry: Entry, runs: list[dict[str, str]], memory: float) -> list[Task]:
    """A task for each of these settings. Its key changes with the problem's files, its reference and the options."""
    content = b"".join(bundle(entry).values())

    def key(settings: dict[str, str]) -> str:
        terms = repr((entry.name, entry.reference, sorted(settings.items()), memory)).encode()
        digest = hashlib.sha256(terms + content).hexdigest()
        return f"k{digest[:_TASK_KEY_DIGITS]}"  # the letter keeps a spreadsheet from reading it as a number

    return [Task(entry, settings, memory, key(settings)) for settings in runs]


def bundle(entry: Entry) -> dict[Path, bytes]:
    """The content of the entry's files and of those that they bring in, by absolute path. Keys rest on the order."""
    first = entry.files[0]
    file_format = format_of(first)
    waiting = list(entry.files)
    if file_format.side_files is not None:
        waiting += file_format.side_files(first)
    contents: dict[Path, bytes] = {}
    while waiting:
        with contextlib.suppress(InputError, OSError):  # the solve will say what is wrong
            path = files.find(waiting.pop(0))
            if path is None:
                continue
            path = Path(os.path.abspath(path))
            if path in contents:
                continue
            contents[path] = path.read_bytes()
            if file_format.included_files is not None:
                waiting += file_format.included_files(path, contents[path])
    return contents
