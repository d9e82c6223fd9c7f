"""Opens one version of a Delta log with deltalake, once its commits have been found whole.

deltalake takes an empty commit, or one that ends early at a line's end, for a smaller one. That
brings deleted rows back, or doubles them. So each commit is held against its own counts.
"""

import re
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import deltalake
import msgspec

from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.readers.lakehouse.folders import DELTA_LOG
from microagg_dist.readers.lakehouse.snapshot import WAY_OUT, title_of
from microagg_dist.storage import open_store
from microagg_dist.storage.store import Store

_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(\.\d{10}\.(\d{10})|\.[-\w]{36})?\.(parquet|json)")
# The operation metrics of Spark and of deltalake, in lower case and without underscores.
_ADDED = (
    *("numaddedfiles", "numtargetfilesadded", "numfilesadded", "numconvertedfiles"),
    *("numrestoredfile", "numrestoredfiles"),
)
_REMOVED = ("numremovedfiles", "numtargetfilesremoved", "numfilesremoved", "numremovedfile")
_VECTORS = ("numdeletionvectorsadded", "numtargetdeletionvectorsadded")


class DeltaLog:
    """The files that make up one version: its last checkpoint, and the commits since."""

    def __init__(self, table: Store, version: int, newest: int) -> None:
        self.table = table
        self.version = version
        self.title = title_of("delta", table)
        self._log = table.child(DELTA_LOG)
        self._names = set(self._log.level().files)
        checkpoints = _whole_checkpoints(self._names)
        start = max((number for number in checkpoints if number <= version), default=-1)
        self._checkpoint = checkpoints.get(start, [])
        if not 0 <= version <= newest:
            raise InputError(
                f"The {self.title} has no version {version}. Its newest is {newest}; name one up "
                "to that with --table-version."
            )
        self._commits = [f"{number:020d}.json" for number in range(start + 1, version + 1)]
        missing = [name for name in self._commits if name not in self._names]
        if missing and version < newest and missing[0] == self._commits[0]:
            raise InputError(
                f"The log of the {self.title} no longer has version {version}. Name a later one, "
                f"up to {newest}, with --table-version."
            )
        if missing:
            raise self.damaged(f"its commit {missing[0]} is missing")

    def damaged(self, problem: str) -> InputError:
        return InputError(
            f"The {self.title} has a damaged log: {problem}. Restore the log, or name an earlier "
            "version with --table-version."
        )

    def check_commits(self) -> None:
        verdicts = self._log.each(lambda name: _is_whole(self._log.read(name)), self._commits)
        for name, is_whole in zip(self._commits, verdicts, strict=True):
            if not is_whole:
                raise self.damaged(f"its commit {name} is empty or cut short")

    def check_totals(self, sizes: Sequence[int]) -> None:
        """Hold the sizes of all the version's files against its checksum file, if it has one."""
        name = f"{self.version:020d}.crc"
        if name not in self._names:
            return
        try:
            stated = msgspec.json.decode(self._log.read(name), type=dict[str, Any])
        except msgspec.DecodeError:
            return  # The file is optional, and is written after the commit.
        found = {"numFiles": len(sizes), "tableSizeBytes": sum(sizes)}
        if any(stated.get(key, count) != count for key, count in found.items()):
            raise self.damaged(f"its files do not add up to what {name} says")

    @contextmanager
    def replayed(self, with_deletion_vectors: bool = False) -> Iterator[deltalake.DeltaTable]:
        """The library's messages can quote the log's statistics, so none leaves the block."""
        try:
            with self._local_folder(with_deletion_vectors) as folder:
                yield deltalake.DeltaTable(folder, self.version)
            return
        except (MicroaggError, MemoryError):
            raise
        except Exception as error:
            text = str(error)
        if named := re.search(r"table features required: \[([\w, ]+)\]", text):
            beside = " beside deletion vectors" if with_deletion_vectors else ""
            problem = f"uses {named[1]}{beside}, which deltalake cannot read"
        elif re.search(r"(?i)unsupported|unknown|not supported|protocol", text):
            problem = "uses a feature that deltalake cannot read"
        elif with_deletion_vectors:
            problem = "has a missing or damaged deletion vector"
        else:
            problem = "has a damaged log"
        raise InputError(f"The {self.title} {problem}. {WAY_OUT}")

    @contextmanager
    def _local_folder(self, with_deletion_vectors: bool) -> Iterator[str]:
        """The table's folder, or a private copy of its log: deltalake cannot use fsspec."""
        table = self.table
        if table.is_local:
            yield table.root
            return
        wanted = {f"{DELTA_LOG}/{name}" for name in (*self._checkpoint, *self._commits)}
        wanted.add(f"{DELTA_LOG}/{self.version:020d}.json")
        if with_deletion_vectors:  # these lie among the data files
            entries = table.entries()
        else:
            entries = [one._replace(name=f"{DELTA_LOG}/{one.name}") for one in self._log.entries()]
        needed = [
            entry
            for entry in entries
            if entry.name in wanted
            or re.match(rf"{DELTA_LOG}/_sidecars/.|(.*/)?deletion_vector_", entry.name)
        ]
        with tempfile.TemporaryDirectory(prefix="microagg-") as folder:
            copy = open_store(folder)
            table.each(lambda entry: copy.copy_from(table, entry.name, entry.size), needed)
            yield copy.root


def _whole_checkpoints(names: set[str]) -> dict[int, list[str]]:
    """The files of each version's checkpoint. One that lacks a part does not count."""
    found = defaultdict(list)
    for name in names:
        if match := _CHECKPOINT.fullmatch(name):
            found[int(match[1]), int(match[3] or 1)].append(name)
    return {version: own for (version, parts), own in found.items() if len(own) >= parts}


def _is_whole(commit: bytes) -> bool:
    """Whether it has at least the actions that its writer counted. Not every writer counts."""
    try:
        actions = [
            msgspec.json.decode(line, type=dict[str, Any])
            for line in commit.splitlines()
            if line.strip()
        ]
    except msgspec.DecodeError:
        return False
    kinds = Counter(kind for action in actions for kind, body in action.items() if body)
    added = [action["add"] for action in actions if isinstance(action.get("add"), dict)]
    stated = _metrics(actions)
    written = kinds["add"] + kinds["cdc"]
    vectors = sum(bool(add.get("deletionVector")) for add in added)
    for names, count in ((_ADDED, written), (_REMOVED, kinds["remove"]), (_VECTORS, vectors)):
        if any(stated.get(name, 0) > count for name in names):
            return False
    # Spark's count for a write can include empty files that it did not commit.
    if stated.get("numfiles", 0) > written and stated.get("numoutputrows", 0) > _rows(added):
        return False
    return bool(actions)


def _metrics(actions: Sequence[Mapping[str, Any]]) -> dict[str, int]:
    match [action["commitInfo"] for action in actions if "commitInfo" in action]:
        case [{"operationMetrics": dict(metrics)}]:
            counts = {name: value for name, value in metrics.items() if str(value).isdecimal()}
            return {name.replace("_", "").lower(): int(value) for name, value in counts.items()}
    return {}


def _rows(added: Sequence[Mapping[str, Any]]) -> int:
    counts = (re.search(r'"numRecords":\s*(\d+)', str(add.get("stats"))) for add in added)
    return sum(int(count[1]) for count in counts if count)
