"""Running tasks on this machine or on a Dask cluster. Both yield rows as they finish."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from bilevel_nl._core.errors import InputError

from .results import ResultRow
from .task import Task, bundle, run_bundled, run_task, running

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


def run_here(tasks: list[Task], jobs: int) -> Generator[ResultRow, None, None]:
    pool = ThreadPoolExecutor(jobs)
    try:
        for future in as_completed([pool.submit(run_task, task) for task in tasks]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for process in list(running):
            process.kill()


def run_on_cluster(tasks: list[Task], address: str) -> Generator[ResultRow, None, None]:
    """Each task carries its files, so the workers need bilevel_nl but no shared disk."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; install bilevel_nl with its extra: bilevel_nl[dask]") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); start one with `dask scheduler`"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"the scheduler at {address} has no workers; start one with `dask worker {address}`"
            ) from None
        task_of = {client.submit(run_bundled, *_portable(task), pure=False): task for task in tasks}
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


def _portable(task: Task) -> tuple[Task, dict[str, bytes], list[str]]:
    contents, inputs = bundle(task.entry), [Path(os.path.abspath(path)) for path in task.entry.files]
    root = os.path.commonpath([path.parent for path in (*contents, *inputs)])
    bare = dataclasses.replace(task, entry=dataclasses.replace(task.entry, files=()))
    relative = {path: path.relative_to(root).as_posix() for path in (*contents, *inputs)}
    return bare, {relative[path]: content for path, content in contents.items()}, [relative[path] for path in inputs]
