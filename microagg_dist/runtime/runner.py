"""Runs a stage's tasks, times them, and skips those that an earlier try finished."""

import functools
import hashlib
import itertools
import time
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import msgspec

from microagg_dist.errors import Cause, InputError
from microagg_dist.runtime import hooks
from microagg_dist.runtime.executor import Executor
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.runtime.tasks import Task, Waiting
from microagg_dist.storage.checksums import as_found
from microagg_dist.storage.overlap import overlapping
from microagg_dist.storage.store import Store

Progress = Callable[[str, int, int], None]  # stage, tasks done, tasks in all
Result = TypeVar("Result")
_CHECKPOINTS = "checkpoints"
_DELETED = f"{_CHECKPOINTS}/deleted-"


class BlindWorkerError(InputError):
    """A worker cannot reach a place. Once it can, the same command works."""

    cause = Cause.BAD_CLUSTER


class _Deletion(NamedTuple):
    after: list[str]  # the checkpoints of all the tasks that came before the deletion
    files: list[str]


class Tasks(Protocol):
    """What the engine's stages ask of a `Runner`. For a table in memory, they are plain calls."""

    def run(
        self, stage: str, function: Callable[..., Result], arguments: Iterable[Sequence[Any]]
    ) -> list[Result]: ...

    def map(
        self,
        stage: str,
        key: str,
        function: Callable[..., Result],
        arguments: Iterable[Sequence[Any]],
        *,
        frees: Mapping[int, Sequence[str]] | None = None,
    ) -> list[Result]: ...

    def delete_all(self, stage: str, starts: tuple[str, ...]) -> None: ...


class Runner:
    """Tasks keep no state and meet only in the work folder, so any of them can run twice."""

    def __init__(self, executor: Executor, progress: Progress | None = None) -> None:
        self.executor = executor
        self.threads = executor.threads
        self.seconds: dict[str, float] = {}
        self.reused_tasks = 0
        self._listeners = [one for one in (progress, hooks.active.on_progress) if one]
        self._store: Store | None = None
        self._resumable = False
        self._finished: dict[str, bytes] = {}
        self._relied_on: list[str] = []
        self._choices = hashlib.sha256()

    @property
    def store(self) -> Store:
        if self._store is None:
            raise AssertionError("this job has no work folder")
        return self._store

    def limit_threads(self, threads: int) -> None:
        """Run no more tasks at once in a process than a plan has room for."""
        self.threads = min(self.executor.threads, threads)

    def use_folder(self, store: Store, resumable: bool) -> None:
        self._store = store
        self._resumable = resumable
        self.check_workers_see(store, "the work folder")
        if resumable:
            self._recover()

    def branch(self, store: Store) -> "Runner":
        """A runner with another work folder, whose progress and times count as this one's."""
        other = Runner(self.executor)
        other.seconds = self.seconds
        other._listeners = self._listeners
        other._store = store
        return other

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
                way_out = "Use a URL or a shared file system, and give the workers the credentials."
                if isinstance(answer, InputError):  # a missing extra
                    way_out = str(answer)
                raise BlindWorkerError(
                    f"Worker {address} cannot see {what}, {store.label()}. {way_out}"
                )

    def run(
        self, stage: str, function: Callable[..., Result], arguments: Iterable[Sequence[Any]]
    ) -> list[Result]:
        """`function(*args)` for each of `arguments`, as Dask tasks that are never reused."""
        calls = list(arguments)
        tasks = [_task(stage, function, *args) for args in calls]
        return _watched(stage, calls, self._execute(stage, tasks, 0, len(tasks)))

    def map(
        self,
        stage: str,
        key: str,
        function: Callable[..., Result],
        arguments: Iterable[Sequence[Any]],
        still_good: Callable[[Result], bool] = lambda result: True,
        frees: Mapping[int, Sequence[str]] | None = None,
    ) -> list[Result]:
        """`function(work, *args)` for each of `arguments`; `key` names this set of tasks.

        A result is a few small facts, which msgspec reads back by the function's return type.
        `frees[n]` names files to delete once the first n tasks are done, before others start.
        """
        decode = msgspec.msgpack.Decoder(typing.get_type_hints(function)["return"]).decode
        calls = {
            self._checkpoint_name(f"{key}.{index}"): args for index, args in enumerate(arguments)
        }
        results = {name: decode(self._finished[name]) for name in calls if name in self._finished}
        results = {name: result for name, result in results.items() if still_good(result)}
        self.reused_tasks += len(results)
        perform = functools.partial(_perform, self.store, self._resumable, function)
        names = list(calls)
        frees = frees or {}
        for start, stop in itertools.pairwise(sorted({0, *frees, len(names)})):
            due = [name for name in names[start:stop] if name not in results]
            tasks = [_task(stage, perform, name, calls[name]) for name in due]
            encoded = self._execute(stage, tasks, len(results), len(names))
            fresh = _watched(stage, [calls[name] for name in due], list(map(decode, encoded)))
            results.update(zip(due, fresh, strict=True))
            self._relied_on += names[start:stop]
            if frees.get(stop):
                self.delete(stage, frees[stop])
        return [results[name] for name in calls]

    def remember(self, key: str, value: Result, kind: type[Result]) -> Result:
        """`value`, or what an earlier try of this job chose in its place."""
        name = self._checkpoint_name(key)
        chosen = self._finished.get(name) or msgspec.msgpack.encode(value)
        if self._resumable and name not in self._finished:
            Scratch(self.store).save_checkpoint(name, chosen)
        self._relied_on.append(name)
        self._choices.update(chosen)
        return msgspec.msgpack.decode(chosen, type=kind)

    def _checkpoint_name(self, key: str) -> str:
        """It depends on what was remembered: if that is lost, so are the tasks that built on it."""
        return f"{_CHECKPOINTS}/{self._choices.hexdigest()[:12]}-{key}"

    def delete_all(self, stage: str, starts: tuple[str, ...]) -> None:
        """Delete the files whose names start in one of these ways."""
        names = [entry.name for entry in self.store.entries()]
        self.delete(stage, [name for name in names if name.startswith(starts)])

    def delete(self, stage: str, names: Sequence[str]) -> None:
        """Delete files that no later task reads. The tasks that wrote them stay finished."""
        if self._resumable and names:
            note = msgspec.msgpack.encode(_Deletion(self._relied_on, list(names)))
            Scratch(self.store).save_checkpoint(
                _DELETED + hashlib.sha256(note).hexdigest()[:16], note
            )
        started = time.perf_counter()
        shares = self.threads * self.executor.processes
        some = [names[share::shares] for share in range(min(shares, len(names)))]
        tasks = [Task(functools.partial(self.store.remove, share)) for share in some]
        self.executor.run("delete", tasks, lambda: None, self.threads)
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - started

    def _execute(self, stage: str, tasks: Sequence[Task], skipped: int, total: int) -> list[Any]:
        started = time.perf_counter()
        done = itertools.count(skipped + 1)

        def on_done() -> None:
            self._progress(stage, next(done), total)

        if not total:
            return []
        self._progress(stage, skipped, total)
        results = self.executor.run(stage, tasks, on_done, self.threads) if tasks else []
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - started
        return results

    def _progress(self, stage: str, done: int, total: int) -> None:
        for listener in self._listeners:
            listener(stage, done, total)

    def _recover(self) -> None:
        """Find the tasks of earlier tries whose files are still as they wrote them."""
        listed = [entry.name for entry in self.store.child(_CHECKPOINTS).entries()]
        names = [f"{_CHECKPOINTS}/{name}" for name in listed if not name.startswith(".")]
        examined = self.run("resume", _examine, [(self.store, name) for name in names])
        found = {name: finding for name, finding in zip(names, examined, strict=True) if finding}
        deletions = [name for name in found if name.startswith(_DELETED)]
        notes = [msgspec.msgpack.decode(found[name][0], type=_Deletion) for name in deletions]
        spared = {file for note in notes for file in note.files}
        usable = {name for name, (_, lost) in found.items() if lost <= spared}
        # Redoing any task that came before a deletion can need the deleted files.
        if not all(usable.issuperset(note.after) for note in notes):
            self.store.remove(deletions)
            usable = {name for name, (_, lost) in found.items() if not lost} - set(deletions)
        self._finished = {name: found[name][0] for name in usable}
        # A checkpoint that is not used now must not vouch for the files of a later try.
        self.store.remove(name for name in names if name not in usable)


def _task(stage: str, function: Callable[..., Any], *arguments: Any) -> Task:
    first = hooks.active.in_task
    return Task(functools.partial(function, *arguments), first and functools.partial(first, stage))


def _watched(stage: str, arguments: Sequence[Any], results: list[Result]) -> list[Result]:
    if hooks.active.on_result:
        for given, result in zip(arguments, results, strict=True):
            hooks.active.on_result(stage, given, result)
    return results


def _perform(
    store: Store,
    resumable: bool,
    function: Callable[..., Any],
    checkpoint: str,
    arguments: Sequence[Any],
) -> bytes | Waiting:
    work = Scratch(store)

    def finish() -> bytes:
        for flush in work.flushes:
            flush()
        if resumable:
            work.save_checkpoint(checkpoint, result)
        return result

    # The checkpoint may arrive before its files. It counts only if they match their checksums.
    with overlapping():
        result = msgspec.msgpack.encode(function(work, *arguments))
        return Waiting(finish) if work.flushes else finish()


def _examine(store: Store, name: str) -> tuple[bytes, set[str]] | None:
    """A task's result, and those of its files that are missing or damaged."""
    checkpoint = Scratch(store).checkpoint(name)
    if checkpoint is None:
        return None
    lost = {file.name for file in checkpoint.files if as_found(store, file.name) != file}
    return checkpoint.result, lost


def _exists(store: Store, name: str) -> bool:
    return store.stat(name) is not None
