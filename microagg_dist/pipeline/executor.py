"""The one place that talks to Dask: local threads, or a distributed cluster."""

import queue
import sys
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import dask.system
import dask.threaded
import psutil

from microagg_dist._version import build
from microagg_dist.errors import InputError, RunError
from microagg_dist.pipeline.guard import Failure, Task, watch
from microagg_dist.settings import Resources
from microagg_dist.storage.stores.secrets import public_url

WORKER_WAIT_SECONDS = 600.0
_LOCAL_SHARE = 0.5
_WORKER_SHARE = 0.7  # a worker pauses at 80% of its limit
_STOP_WAIT_SECONDS = 120.0


class Executor(ABC):
    """Runs independent tasks. `memory` and `threads` are those of one process."""

    memory: int
    threads: int
    processes = 1
    is_cluster = False

    @abstractmethod
    def run(self, name: str, tasks: Sequence[Task], on_done: Callable[[], None]) -> list[Any]:
        """The tasks' results. After a failure, it raises only when no task is left running."""

    def on_each_worker(self, task: Task) -> dict[str, Any]:
        """The task's result or `Failure` by worker; nothing for local threads."""
        return {}


@contextmanager
def open_executor(resources: Resources) -> Iterator[Executor]:
    if resources.scheduler or resources.scheduler_file:
        _check_cluster_settings(resources)
        with _connect(resources) as client:
            yield _Cluster(client, resources.memory)
    elif client := _active_client():
        _check_cluster_settings(resources)
        yield _Cluster(client, resources.memory)
    else:
        yield _Threads(resources)


def _checked(result: Any) -> Any:
    if isinstance(result, Failure):
        raise result.kind(*result.arguments)
    return result


class _Threads(Executor):
    def __init__(self, resources: Resources) -> None:
        self.memory = resources.memory or int(_machine_memory() * _LOCAL_SHARE)
        self.threads = resources.workers or dask.system.CPU_COUNT

    def run(self, name: str, tasks: Sequence[Task], on_done: Callable[[], None]) -> list[Any]:
        def finished(key: Any, result: Any, *state: Any) -> None:
            _checked(result)
            on_done()

        graph = {(name, index): (task,) for index, task in enumerate(tasks)}
        stop = threading.Event()
        with ThreadPoolExecutor(self.threads, initializer=watch, initargs=(stop,)) as pool:
            try:
                callbacks = [(None, None, None, finished, None)]
                return list(dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks))
            finally:
                stop.set()


def _machine_memory() -> int:
    """The machine's memory, or less if a container or a batch system limits this process."""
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


class _Cluster(Executor):
    is_cluster = True

    def __init__(self, client: Any, memory: int | None) -> None:
        self._client = client
        self._run = f"microagg-{uuid.uuid4().hex[:12]}"  # Dask skips a key that it has seen
        self._submitted = 0
        deadline = time.monotonic() + WORKER_WAIT_SECONDS
        while not (workers := self._workers()):
            self._check_deadline(deadline)
            time.sleep(0.2)
        self._check_builds()
        self.processes = len(workers)
        self.threads = max(worker["nthreads"] for worker in workers)
        limit = min(worker["memory_limit"] or _machine_memory() for worker in workers)
        self.memory = memory or int(limit * _WORKER_SHARE)
        if self.memory > limit:
            raise InputError(
                f"--memory is more than the {limit // 10**6} MB that a worker may use. "
                "Lower it or leave it out."
            )

    def _workers(self) -> list[dict[str, Any]]:
        with _cluster_errors():
            return list(self._client.scheduler_info(n_workers=-1)["workers"].values())

    def _check_deadline(self, deadline: float) -> None:
        if time.monotonic() > deadline:
            raise RunError(
                f"The cluster has had no worker for {WORKER_WAIT_SECONDS:.0f} seconds. "
                "Start some, and run the same command again."
            )

    def _check_builds(self) -> None:
        def installed() -> str:  # nested, so that it travels by value and needs no package
            try:
                from microagg_dist._version import build
            except ImportError:
                return "none"
            return build()

        with _cluster_errors():
            found = self._client.run(installed)
        for address, theirs in found.items():
            if theirs != build():
                raise InputError(
                    f"Worker {address} has microagg-dist {theirs}, but this is {build()}. "
                    "Install the same version everywhere."
                )

    def on_each_worker(self, task: Task) -> dict[str, Any]:
        with _cluster_errors():
            return dict(self._client.run(task))

    def run(self, name: str, tasks: Sequence[Task], on_done: Callable[[], None]) -> list[Any]:
        self._submitted += 1
        keys = [f"{name}-{self._run}{self._submitted:05d}-{index}" for index in range(len(tasks))]
        ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
        results: dict[str, Any] = {}
        with _cluster_errors():
            futures = self._client.map(Task.__call__, tasks, key=keys, pure=False)
            try:
                for future in futures:
                    future.add_done_callback(ready.put)
                while len(results) < len(keys):
                    done = self._next_done(ready)
                    for future, result in zip(done, self._client.gather(done), strict=True):
                        results[future.key] = _checked(result)
                        future.release()  # or it would run again when its worker dies
                        on_done()
            except BaseException:
                with suppress(Exception):
                    self._stop(futures)
                raise
        return [results[key] for key in keys]

    def _next_done(self, ready: queue.SimpleQueue[Any]) -> list[Any]:
        deadline = time.monotonic() + WORKER_WAIT_SECONDS
        while True:
            with suppress(queue.Empty):
                return [ready.get(timeout=5), *(ready.get() for _ in range(ready.qsize()))]
            if self._workers():
                deadline = time.monotonic() + WORKER_WAIT_SECONDS
            self._check_deadline(deadline)

    def _stop(self, futures: list[Any]) -> None:
        """A cancelled task that has begun still writes its files, so wait for those."""
        if self._client.status != "running":
            return
        self._client.cancel(futures)
        run = self._run

        def busy(dask_worker: Any) -> bool:
            return any(run in str(task.key) for task in dask_worker.state.executing)

        deadline = time.monotonic() + _STOP_WAIT_SECONDS
        while any(self._client.run(busy).values()) and time.monotonic() < deadline:
            time.sleep(0.1)


@contextmanager
def _cluster_errors() -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except KilledWorker:
        raise RunError(
            "Workers died again and again on one task. Check their memory, or lower --memory."
        ) from None
    except (OSError, CancelledError, ClosedClientError) as error:
        raise RunError(
            f"The cluster stopped answering ({type(error).__name__}). "
            "Run the same command again to resume."
        ) from None


def _check_cluster_settings(resources: Resources) -> None:
    if resources.workers:
        raise InputError(
            "--workers sets local threads, but this run is on a cluster. Leave it out."
        )
    if not resources.work_dir:
        raise InputError("A cluster run needs --work-dir: a folder or URL that all workers see.")


def _active_client() -> Any:
    if "distributed" not in sys.modules:  # without the import, there is none, and it is slow
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def _connect(resources: Resources) -> Any:
    from dask.utils import parse_timedelta
    from distributed import Client, Security

    file = resources.scheduler_file
    where = public_url(resources.scheduler or f"the address in {file}")
    # The client would wait for a missing scheduler file without end.
    deadline = time.monotonic() + parse_timedelta(
        dask.config.get("distributed.comm.timeouts.connect")
    )
    while file and not Path(file).is_file():
        if time.monotonic() > deadline:
            raise InputError(f"The scheduler file {file} does not exist.")
        time.sleep(0.2)
    try:
        return Client(
            resources.scheduler, scheduler_file=file, security=Security(), set_as_default=False
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"{where} is not a usable scheduler ({type(error).__name__}).") from None
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"Could not reach a Dask scheduler at {where} ({type(error).__name__}). "
            "Check the address and the TLS settings."
        ) from None
