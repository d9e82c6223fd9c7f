"""Tasks on a distributed cluster.

What is sent is a nested function, which travels by value, around a pickled task. So the scheduler
needs no package, a worker of another version never unpickles a task, and no log can show one.
Such a function is bytecode, which crashes another version of Python, so that is checked first.
"""

import functools
import logging
import operator
import pickle
import queue
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import format_time, parse_timedelta

from microagg_dist._version import build
from microagg_dist.errors import Cause, InputError, MicroaggError, RunError, checking_settings
from microagg_dist.runtime.executor import Executor, machine_memory
from microagg_dist.runtime.tasks import Failure, Task
from microagg_dist.settings.declarations import Resources
from microagg_dist.storage.credentials import public_url

_WORKER_SHARE = 0.7  # a worker pauses at 80% of its limit
_LEAST_SHARE_BYTES = 500 * 10**6  # most of it is the libraries, which a worker's threads share
_STOP_WAIT_SECONDS = 120.0
_TLS_SETTINGS = "distributed.comm.tls.ca-file, .client.cert and .client.key"
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_log = logging.getLogger("microagg_dist")


@contextmanager
def on_cluster(client: Any, resources: Resources) -> Iterator["Cluster"]:
    if client.asynchronous:
        raise InputError(
            "The active Dask client is asynchronous, and this call would block its event loop. "
            "Make it in a thread: await asyncio.to_thread(run, ...)."
        )
    # An adaptive cluster starts a worker only for a task, and keeps one that holds a result.
    with _cluster_errors():
        request = client.submit(bool, key=f"microagg-start-{uuid.uuid4().hex}")
    try:
        yield Cluster(client, resources.memory)
    finally:
        request.release()


@checking_settings()
def worker_budget(limit: int | None, given: int | None, share: float = 1) -> int:
    """The memory to plan for on a worker with this limit, of which the job has `share`."""
    limit = limit or machine_memory()
    if given and given > limit:
        raise InputError(
            f"--memory is more than the {limit // 10**6} MB that a worker may use. "
            "Lower it or leave it out."
        )
    usable = limit * _WORKER_SHARE
    return given or int(min(usable, max(usable * share, _LEAST_SHARE_BYTES)))


class Cluster(Executor):
    is_cluster = True

    def __init__(self, client: Any, memory: int | None) -> None:
        self._client = client
        self._wait = _worker_wait()
        self._checked: set[str] = set()  # the workers that have this Python
        self._run = f"microagg-{uuid.uuid4().hex[:12]}"  # Dask skips a key that it has seen
        self._submitted = 0
        if not self._workers():
            _log.warning("The cluster has no worker yet. Waiting for one.")
        started = time.monotonic()
        while not (workers := self._workers()):
            self._check_wait(started)
            time.sleep(0.2)
        self._check_pythons(InputError)
        self.on_each_worker(Task(bool))  # checks their versions of this package
        self.processes = len(workers)
        self.threads = max(worker["nthreads"] for worker in workers)
        self.memory = min(worker_budget(worker["memory_limit"], memory) for worker in workers)

    def _workers(self) -> list[dict[str, Any]]:
        with _cluster_errors():
            if self._client.status != "running":
                raise ConnectionError
            return list(self._client.scheduler_info(n_workers=-1)["workers"].values())

    def _check_pythons(self, error: type[MicroaggError] = RunError) -> None:
        """Dask's own question about versions sends no code. It is asked again if workers join."""
        with _cluster_errors():
            if self._checked.issuperset(self._client.scheduler_info(n_workers=-1)["workers"]):
                return
            versions = self._client.get_versions()
        processes = {f"Worker {address}": found for address, found in versions["workers"].items()}
        for who, found in (processes | {"The scheduler": versions["scheduler"]}).items():
            theirs = ".".join(found["host"]["python"].split(".")[:2])
            if theirs != _PYTHON:
                raise error(
                    f"{who} has Python {theirs}, but this is {_PYTHON}. Use the same everywhere.",
                    cause=Cause.BAD_CLUSTER,
                )
        self._checked.update(versions["workers"])

    def _check_wait(self, since: float) -> None:
        if time.monotonic() - since <= self._wait:
            return
        state = "has had no worker"
        way_out = "Start some"
        if self._workers():
            state = "has had only paused workers"
            way_out = "Free their memory or restart them"
        raise RunError(
            f"The cluster {state} for {format_time(self._wait)}. {way_out}, and run the same "
            "command again. To wait longer, set DASK_MICROAGG__WORKER_WAIT, such as to 2h.",
            cause=Cause.CLUSTER_UNAVAILABLE,
        )

    def on_each_worker(self, task: Task) -> dict[str, Any]:
        self._check_pythons()
        sealed = _seal(task)

        async def microagg_check() -> Any:
            import asyncio

            return await asyncio.to_thread(sealed)  # a blocked event loop would miss heartbeats

        with _cluster_errors():
            answers = self._client.run(microagg_check, on_error="return")
        # A worker that has just died is no reason to stop.
        return {
            address: _raised(answer) or _opened(answer, f"Worker {address}", InputError)
            for address, answer in answers.items()
            if not isinstance(answer, OSError)
        }

    def run(
        self, name: str, tasks: Sequence[Task], on_done: Callable[[], None], threads: int
    ) -> list[Any]:
        self._check_pythons()
        self._submitted += 1
        keys = [f"{name}-{self._run}{self._submitted:05d}-{index}" for index in range(len(tasks))]
        ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
        results: dict[str, Any] = {}
        with _cluster_errors():
            futures = self._client.map(operator.call, list(map(_seal, tasks)), key=keys, pure=False)
            try:
                for future in futures:
                    future.add_done_callback(ready.put)
                while len(results) < len(keys):
                    done = self._next_done(ready)
                    for future, answer in zip(done, self._gather(done), strict=True):
                        results[future.key] = _opened(answer, "A worker that joined", RunError)
                        future.release()  # or it would run again when its worker dies
                        on_done()
            except BaseException:
                with suppress(Exception):
                    self._stop(futures)
                raise
        return [results[key] for key in keys]

    def _next_done(self, ready: queue.SimpleQueue[Any]) -> list[Any]:
        last_able = time.monotonic()
        while True:
            with suppress(queue.Empty):
                first = ready.get(timeout=min(self._wait, 5))
                return [first, *(ready.get() for _ in range(ready.qsize()))]
            if any(map(_is_able, self._workers())):
                last_able = time.monotonic()
            else:
                self._check_wait(last_able)

    def _gather(self, futures: list[Any]) -> Any:
        try:
            return self._client.gather(futures)
        except RuntimeError as error:
            failure = _raised(error) or error
        raise failure

    def _stop(self, futures: list[Any]) -> None:
        """A cancelled task that has begun still writes its files, so wait for those."""
        if self._client.status != "running":
            return
        self._client.cancel(futures)
        run = self._run

        def busy(dask_worker: Any) -> bool:
            return any(run in str(key) for key in dask_worker.state.tasks)

        deadline = time.monotonic() + _STOP_WAIT_SECONDS
        while time.monotonic() < deadline:
            if not any(self._client.run(busy, on_error="ignore").values()):
                return
            time.sleep(0.1)


@checking_settings()
def _worker_wait() -> float:
    with suppress(ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError):
        seconds = float(parse_timedelta(dask.config.get("microagg.worker-wait", "10 minutes")))
        if seconds > 0:
            return seconds
    raise InputError("Dask's setting microagg.worker-wait is a duration, such as 90s or 2h.")


def _is_able(worker: dict[str, Any]) -> bool:
    """A worker that is paused for memory starts no task, but it finishes those that it has."""
    return bool(worker["status"] == "running" or worker["metrics"]["task_counts"].get("executing"))


def _seal(task: Task) -> Callable[[], tuple[str, Any]]:
    """A call that returns the worker's build and, if that is this one, the task's result."""
    from distributed.protocol.pickle import dumps

    payload = dumps(functools.partial(_on_worker, task))
    expected = build()

    def microagg_task() -> tuple[str, Any]:
        try:
            from microagg_dist import _version
        except ImportError:
            return "none", None
        if _version.build() != expected:
            return _version.build(), None
        return expected, pickle.loads(payload)()

    return microagg_task


def _on_worker(task: Task) -> bytes:
    """A failure leaves as a built-in error, which the scheduler can load, with ours inside it."""
    try:
        return pickle.dumps(task())
    except MicroaggError as error:
        # A complaint about the input can name a stratum, which is nothing for the cluster's logs.
        text = error if isinstance(error, RunError) else "the client has the message."
        failure = RuntimeError(f"{type(error).__name__}: {text}")
        vars(failure)["microagg"] = pickle.dumps(Failure.of(error))
    raise failure


def _raised(answer: Any) -> MicroaggError | None:
    """The error that `_on_worker` packed, if this is one."""
    failure: Failure | None = pickle.loads(answer.microagg) if hasattr(answer, "microagg") else None
    return failure.error() if failure else None


def _opened(answer: Any, who: str, error: type[MicroaggError]) -> Any:
    if isinstance(answer, Exception):
        raise error(
            f"{who} could not load a task ({type(answer).__name__}). "
            "Install the same Python and packages everywhere.",
            cause=Cause.BAD_CLUSTER,
        )
    theirs, result = answer
    if theirs != build():
        has = "no microagg-dist" if theirs == "none" else f"microagg-dist {theirs}"
        raise error(
            f"{who} has {has}, but this is {build()}. Install the same version everywhere.",
            cause=Cause.BAD_CLUSTER,
        )
    return pickle.loads(result)


@contextmanager
def _cluster_errors() -> Iterator[None]:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker
    from distributed.client import ClosedClientError

    try:
        yield
    except KilledWorker:
        raise RunError(
            "Workers died again and again on one task. Check their memory, or lower --memory.",
            cause=Cause.OUT_OF_MEMORY,
        ) from None
    except (OSError, CancelledError, ClosedClientError) as error:
        raise RunError(
            f"The cluster stopped answering ({type(error).__name__}). "
            "Run the same command again to resume.",
            cause=Cause.CLUSTER_UNAVAILABLE,
        ) from None


@contextmanager
def seceded(worker: Any) -> Iterator[None]:
    """A task that waits for other tasks gives up its thread, which they may need."""
    import distributed

    with ExitStack() as stack:
        if worker:
            with suppress(KeyError):  # the task has seceded already
                distributed.secede()
                stack.callback(distributed.rejoin)
        yield


@checking_settings()
def connect(resources: Resources) -> Any:
    from distributed import Client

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
    security = _security()
    try:
        return Client(
            resources.scheduler, scheduler_file=file, security=security, set_as_default=False
        )
    except (ValueError, TypeError) as error:
        if "ssl_context" in str(error):
            raise InputError(
                f"The scheduler at {where} uses TLS, but no certificates are set. Name them in "
                f"Dask's settings {_TLS_SETTINGS}."
            ) from None
        raise InputError(f"{where} is not a usable scheduler ({type(error).__name__}).") from None
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"Could not reach a Dask scheduler at {where} ({type(error).__name__}). "
            "Check the address and the TLS settings.",
            cause=Cause.CLUSTER_UNAVAILABLE,
        ) from None


def _security() -> Any:
    """Dask's TLS settings. A file that cannot be loaded must not pass for a cluster's outage."""
    from distributed import Security

    try:
        security = Security()
        security.get_connection_args("client")
    except (OSError, ValueError) as error:
        raise InputError(
            f"The TLS certificates cannot be loaded ({type(error).__name__}). Check Dask's "
            f"settings {_TLS_SETTINGS}."
        ) from None
    return security
