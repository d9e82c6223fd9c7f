"""Runs a stage's tasks, times them, and skips those that an earlier try finished."""

import functools
import time
import typing
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import msgspec

from microagg_dist.errors import InputError
from microagg_dist.pipeline.executor import Executor
from microagg_dist.pipeline.guard import Task
from microagg_dist.storage.stores.store import Store
from microagg_dist.storage.work import Work

Progress = Callable[[str, int, int], None]  # stage, tasks done, tasks in all
Result = TypeVar("Result")
_RECEIPTS, _RETIRED = "receipts/", "retired/"


class Runner:
    """Tasks keep no state and meet only in the work folder, so any of them can run twice."""

    def __init__(self, executor: Executor, progress: Progress | None = None) -> None:
        self.executor = executor
        self.seconds: dict[str, float] = {}
        self.reused_tasks = 0
        self._progress = progress or (lambda stage, done, total: None)
        self._store: Store | None = None
        self._resumable = False
        self._finished: dict[str, bytes] = {}

    @property
    def store(self) -> Store:
        if self._store is None:
            raise AssertionError("this job has no work folder")
        return self._store

    def use_folder(self, store: Store, resumable: bool) -> None:
        self._store, self._resumable = store, resumable
        self.check_workers_see(store, "the work folder")
        if resumable:
            self._recover()

    def check_workers_see(self, store: Store, what: str, name: str | None = None) -> None:
        """Stop unless each worker finds the file `name`, or else one that is written for this."""
        if not self.executor.is_cluster:
            return
        probe = name or f"probe-{time.time_ns()}"
        if name is None:
            store.write(probe)
        answers = self.executor.on_each_worker(Task(functools.partial(_exists, store, probe)))
        if name is None:
            store.remove([probe])
        for address, answer in answers.items():
            if answer is not True:
                raise InputError(
                    f"Worker {address} cannot see {what}, {store.label()}. Use a URL or a shared "
                    "file system, and give the workers the credentials."
                )

    def run(
        self, stage: str, function: Callable[..., Result], arguments: Iterable[Sequence[Any]]
    ) -> list[Result]:
        """`function(*args)` for each of `arguments`, as Dask tasks that are never reused."""
        tasks = [Task(functools.partial(function, *args)) for args in arguments]
        return self._execute(stage, tasks, 0)

    def map(
        self,
        stage: str,
        key: str,
        function: Callable[..., Result],
        arguments: Iterable[Sequence[Any]],
        still_good: Callable[[Result], bool] = lambda result: True,
    ) -> list[Result]:
        """`function(work, *args)` for each of `arguments`; `key` names this set of tasks.

        A result is a few small facts, which msgspec reads back by the function's return type.
        """
        decode = msgspec.msgpack.Decoder(typing.get_type_hints(function)["return"]).decode
        calls = {f"{_RECEIPTS}{key}.{index}": args for index, args in enumerate(arguments)}
        results = {name: decode(self._finished[name]) for name in calls if name in self._finished}
        results = {name: result for name, result in results.items() if still_good(result)}
        self.reused_tasks += len(results)
        due = [name for name in calls if name not in results]
        tasks = [
            Task(
                functools.partial(
                    _perform, self.store, self._resumable and name, function, calls[name]
                )
            )
            for name in due
        ]
        results.update(
            zip(due, map(decode, self._execute(stage, tasks, len(results))), strict=True)
        )
        return [results[name] for name in calls]

    def remember(self, key: str, value: Result, kind: type[Result]) -> Result:
        """`value`, or what an earlier try of this job chose in its place."""
        name = f"{_RECEIPTS}{key}"
        if name in self._finished:
            return msgspec.msgpack.decode(self._finished[name], type=kind)
        if self._resumable:
            work = Work(self.store)
            with work.writing(name) as path, open(path, "wb") as file:  # flushed: all else needs it
                file.write(msgspec.msgpack.encode((msgspec.msgpack.encode(value), [])))
        return value

    def retire(self, stage: str, names: Sequence[str]) -> None:
        """Delete files `<family>.<number>` that no later stage reads. Their tasks stay finished."""
        for family in {_family(name) for name in names} if self._resumable else ():
            self.store.write(_RETIRED + family)
        started, shares = time.perf_counter(), self.executor.threads * self.executor.processes
        some = [names[share::shares] for share in range(min(shares, len(names)))]
        tasks = [Task(functools.partial(self.store.remove, share)) for share in some]
        self.executor.run("delete", tasks, lambda: None)
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - started

    def _execute(self, stage: str, tasks: Sequence[Task], skipped: int) -> list[Any]:
        started, total, count = time.perf_counter(), len(tasks) + skipped, Counter(done=skipped)

        def on_done() -> None:
            count["done"] += 1
            self._progress(stage, count["done"], total)

        if total:
            self._progress(stage, skipped, total)
        results = self.executor.run(stage, tasks, on_done) if tasks else []
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - started
        return results

    def _recover(self) -> None:
        """Find the tasks of earlier tries whose files are still as they wrote them."""
        names = [entry.name for entry in self.store.entries() if "/." not in entry.name]
        receipts = [name for name in names if name.startswith(_RECEIPTS)]
        retired = [name for name in names if name.startswith(_RETIRED)]
        if not receipts:
            return
        found = dict(
            zip(
                receipts,
                self.run("resume", _examine, [(self.store, name) for name in receipts]),
                strict=True,
            )
        )
        spared = {name.removeprefix(_RETIRED) for name in retired}
        if any(result is None or lost - spared for result, lost in found.values()):
            self.store.remove(retired)  # redoing a damaged task can need the retired files
            spared = set()
        self._finished = {
            name: result
            for name, (result, lost) in found.items()
            if result is not None and lost <= spared
        }


def _perform(
    store: Store, receipt: str | bool, function: Callable[..., Any], arguments: Sequence[Any]
) -> bytes:
    work = Work(store)
    result = msgspec.msgpack.encode(function(work, *arguments))
    if isinstance(receipt, str):
        work.sign(receipt, result)
    return result


def _examine(store: Store, name: str) -> tuple[bytes | None, set[str]]:
    """A task's result, and the families of those of its files that are missing or damaged."""
    work = Work(store)
    receipt = work.receipt(name)
    if receipt is None:
        return None, set()
    return receipt.result, {
        _family(file.name) for file in receipt.files if not work.is_intact(file)
    }


def _family(name: str) -> str:
    return name.rpartition(".")[0]


def _exists(store: Store, name: str) -> bool:
    return store.stat(name) is not None
