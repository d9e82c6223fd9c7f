"""What runs a batch of tasks, and the usual choice: Dask's threaded scheduler in this process."""

import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.callbacks
import dask.threaded
import psutil

from microagg_dist.runtime import hooks
from microagg_dist.runtime.tasks import Task, Waiting, watch
from microagg_dist.storage.retries import job_retries


class Executor(ABC):
    """Runs independent tasks. `memory` and `threads` are those of one process."""

    memory: int
    threads: int
    processes = 1
    is_cluster = False

    @abstractmethod
    def run(
        self, name: str, tasks: Sequence[Task], on_done: Callable[[], None], threads: int
    ) -> list[Any]:
        """The tasks' results. After a failure, it raises only when no task is left running."""

    def on_each_worker(self, task: Task) -> dict[str, Any]:
        """The task's result or error by worker; nothing for local threads."""
        return {}


class Threads(Executor):
    def __init__(self, memory: int, threads: int) -> None:
        self.memory = memory
        self.threads = threads

    def run(
        self, name: str, tasks: Sequence[Task], on_done: Callable[[], None], threads: int
    ) -> list[Any]:
        if hooks.active.in_order:
            results = []
            for task in tasks:
                results.append(task())
                on_done()
            return results
        name = f"{name}-{uuid.uuid4().hex}"  # dask.cache would answer a key that it has seen
        graph = {(name, index): (task.start,) for index, task in enumerate(tasks)}
        stop = threading.Event()
        rests = {}
        with (
            ThreadPoolExecutor(threads) as waiters,
            ThreadPoolExecutor(threads, initializer=watch, initargs=(stop,)) as pool,
        ):

            def finished(key: Any, result: Any, *state: Any) -> None:
                if isinstance(result, Waiting):
                    rests[key] = waiters.submit(Task(result.rest))
                on_done()

            # Callbacks that are passed replace the active ones, such as those of dask.diagnostics.
            callbacks = [*dask.callbacks.Callback.active, (None, None, None, finished, None)]
            try:
                results = dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks)
            except KeyboardInterrupt:
                job_retries().interrupt()
                raise
            finally:
                stop.set()
        return [
            rests[key].result() if key in rests else result
            for key, result in zip(graph, results, strict=True)
        ]


def machine_memory() -> int:
    """The machine's memory, or less if a container or a batch system limits this process.

    `distributed.system` is slow to import, and misses the nested control groups that SLURM makes.
    """
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for folder in (group, *group.parents):
                for pattern in ("{}/memory.max", "/memory{}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(
                            int(Path("/sys/fs/cgroup" + pattern.format(folder)).read_text())
                        )
    return min(limits)
