"""Running tasks on this machine or on a Dask cluster. Both yield rows as they finish."""

from __future__ import annotations

import dataclasses
import os
import tempfile
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from bilevel_nl._errors import InputError

from .results import ResultRow
from .supervision import kill_running_tasks, run_task
from .task import Task, bundle

# How long to wait before saying that the cluster is not there.
_SCHEDULER_WAIT_SECONDS = 10  # a scheduler that is up answers at once
_FIRST_WORKER_WAIT_SECONDS = 60  # its workers may still be starting


def run_here(tasks: list[Task], jobs: int) -> Generator[ResultRow, None, None]:
    """Each of the `jobs` threads only waits for a process."""
    pool = ThreadPoolExecutor(jobs)
    try:
        futures = [pool.submit(run_task, task) for task in tasks]
        for future in as_completed(futures):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        kill_running_tasks()


def run_on_cluster(tasks: list[Task], address: str) -> Generator[ResultRow, None, None]:
    """Each task carries its files, so the workers need bilevel_nl but no shared disk."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; install bilevel_nl with its extra: bilevel_nl[dask]") from None
    with _connect(distributed, address) as client:
        _wait_for_a_worker(client, address)
        task_of = {client.submit(_run_bundled, *_bundled(task), pure=False): task for task in tasks}
        for future in distributed.as_completed(list(task_of)):
            task = task_of.pop(future)
            try:
                yield future.result()
            except distributed.KilledWorker:  # Dask has already tried it on other workers
                yield task.row(message="every worker that took this problem died")
            except Exception as error:
                raise InputError(
                    f"the cluster failed ({type(error).__name__}: {error}); check that the scheduler is up and that "
                    "every worker has this version of bilevel_nl, then run the same command to resume"
                ) from None


def _connect(distributed: Any, address: str) -> Any:
    try:
        return distributed.Client(address, timeout=_SCHEDULER_WAIT_SECONDS)
    except (OSError, ValueError) as error:
        message = f"cannot reach a Dask scheduler at {address} ({error}); start one with `dask scheduler`"
        raise InputError(message) from None


def _wait_for_a_worker(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_WAIT_SECONDS)
    except TimeoutError:
        raise InputError(f"the scheduler at {address} has no workers; start one with `dask worker {address}`") from None


def _bundled(task: Task) -> tuple[Task, dict[str, bytes], list[str]]:
    """The arguments of `_run_bundled`. Paths become relative to the deepest folder that holds all the files."""
    contents = bundle(task.entry)
    inputs = [Path(os.path.abspath(path)) for path in task.entry.files]
    root = os.path.commonpath([path.parent for path in (*contents, *inputs)])

    def relative(path: Path) -> str:
        return path.relative_to(root).as_posix()

    relative_contents = {relative(path): content for path, content in contents.items()}
    return _with_files(task, ()), relative_contents, list(map(relative, inputs))


def _run_bundled(task: Task, contents: dict[str, bytes], inputs: list[str]) -> ResultRow:
    """On another machine: lay the files out in a scratch folder, by their relative paths, and run there."""
    with tempfile.TemporaryDirectory(prefix="bilevel_nl-") as folder:
        for name, content in contents.items():
            path = Path(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        paths = tuple(Path(folder, name) for name in inputs)
        row = run_task(_with_files(task, paths))
    return dataclasses.replace(row, message=row.message.replace(folder + os.sep, ""))


def _with_files(task: Task, paths: tuple[Path, ...]) -> Task:
    entry = dataclasses.replace(task.entry, files=paths)
    return dataclasses.replace(task, entry=entry)
