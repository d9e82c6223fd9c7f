"""How tasks run. This is the one package that talks to Dask's schedulers.

A stage hands its tasks to the `Runner`, which skips those that have a checkpoint and gives the
rest to an `Executor`: local threads, or a `Cluster`. Tasks keep no state. They exchange arrays
through files in the work folder, which each sees as a `Scratch`.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask.system

from microagg_dist.errors import InputError, checking_settings
from microagg_dist.runtime.cluster import connect, on_cluster, seceded, worker_budget
from microagg_dist.runtime.executor import Executor, Threads, machine_memory
from microagg_dist.settings.declarations import Resources

__all__ = ["Executor", "open_executor"]


@contextmanager
def open_executor(resources: Resources) -> Iterator[Executor]:
    """The cluster that is named, or else the active one, or else local threads."""
    worker = _from_distributed("get_worker")
    if resources.scheduler or resources.scheduler_file:
        _check_cluster_settings(resources)
        with connect(resources) as client, seceded(worker), on_cluster(client, resources) as one:
            yield one
    elif worker:  # the job is itself a Dask task, and keeps to that task's share of the worker
        threads = resources.workers or 1
        slots = worker.state.nthreads
        limit = worker.memory_manager.memory_limit
        yield Threads(worker_budget(limit, resources.memory, threads / slots), threads)
    elif client := _from_distributed("default_client"):
        _check_cluster_settings(resources)
        with on_cluster(client, resources) as one:
            yield one
    else:
        memory = resources.memory or machine_memory() // 2
        yield Threads(memory, resources.workers or dask.system.CPU_COUNT)


@checking_settings()
def _check_cluster_settings(resources: Resources) -> None:
    if resources.workers:
        raise InputError(
            "--workers sets local threads, but this run is on a cluster. Leave it out."
        )
    if not resources.work_dir:
        raise InputError(
            "A cluster run needs --work-dir: a folder or URL that all workers see. Keep it "
            "private, as it holds original values."
        )


def _from_distributed(getter: str) -> Any:
    """Importing distributed is slow, and until someone has, there is no client and no worker."""
    with suppress(KeyError, ValueError):
        return getattr(sys.modules["distributed"], getter)()
    return None
