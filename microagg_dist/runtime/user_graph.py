"""Computes the graph of a user's Dask collection, in the place where the job's own tasks run."""

import pickle
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import dask.base
from dask.delayed import delayed

from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.runtime.cluster import connect
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.tasks import Failure, Task, wants_traceback
from microagg_dist.settings.declarations import Resources

Step = tuple[Callable[[Any], Any], Any]  # a function, and the delayed partition that it is given


def compute(runner: Runner, resources: Resources, steps: Sequence[Step]) -> list[Any]:
    """Each function's result, from one pass over the graph. No partition leaves its worker."""

    # Being nested, this travels by value, so that the scheduler needs no package.
    def microagg_partition(payload: bytes, partition: Any) -> Any:
        return pickle.loads(payload)(partition)

    calls = [
        delayed(microagg_partition, pure=False)(pickle.dumps(_Guarded(function)), partition)
        for function, partition in steps
    ]
    with ExitStack() as stack:
        where: dict[str, Any] = {"scheduler": "threads", "num_workers": runner.threads}
        if resources.scheduler or resources.scheduler_file:
            where = {"scheduler": stack.enter_context(connect(resources))}
        elif runner.executor.is_cluster:
            from distributed import default_client

            where = {"scheduler": default_client()}
        try:
            answers = dask.base.compute(*calls, **where)
        except Exception as error:
            if wants_traceback():
                raise
            raise InputError(
                f"Computing the Dask DataFrame failed with {type(error).__name__}. Its text is "
                "withheld, as it could hold data; DASK_MICROAGG__TRACEBACK=True shows it."
            ) from None
    results = list(map(pickle.loads, answers))
    for result in results:
        if isinstance(result, Failure):
            raise result.error()
    return results


class _Guarded:
    """Returns a failure instead of raising it, so that none reaches the cluster's logs."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __call__(self, partition: Any) -> bytes:
        try:
            return pickle.dumps(Task(lambda: self._function(partition))())
        except MicroaggError as error:
            return pickle.dumps(Failure.of(error))
