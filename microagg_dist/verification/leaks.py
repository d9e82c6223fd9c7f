"""Looks in the release for the originals of its secret columns: the protected and the dropped.

What `run` refuses or leaves out is a violation: a pandas index or another spelling that repeats a
secret column. A copy under a name of its own is a note, because the user can see that column, and
may have meant to release it.

The values are compared within the original, file by file, as an index can differ from one file to
the next. `pass_through_columns` proves that the release holds the same values.
"""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from microagg_dist.columns.arrays import Flags, can_be_key, plain, take, validity
from microagg_dist.columns.codec import Codec, Floats, is_number, is_time
from microagg_dist.columns.selection import tick_nanoseconds
from microagg_dist.engine.partitions import InputPartition, partitions_of
from microagg_dist.engine.plan import Plan
from microagg_dist.errors import InputError
from microagg_dist.readers.table import RowGroups, Source
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.verification.count_by_key import RowHashes
from microagg_dist.verification.pass_through_columns import differing_rows
from microagg_dist.verification.release_files import Release
from microagg_dist.verification.violations import listed

_NO_COINCIDENCE = 10  # equal rows for a note, and different values among them for a violation
_FIRST_ROWS = 64
_BATCH_ROWS = 1 << 14
_FEW_COLUMNS = 6  # to a task that reads the first rows
_MOST_TASKS = 12  # of those, as each parses the footer again
_OUTLINE = np.dtype([("is_number", "?"), ("number", "f4"), ("is_text", "?"), ("text", "i8")])
# How pandas, R, Polars and DuckDB rename a header that occurs twice.
_REPEATED_HEADER = re.compile(r"([.:][1-9]\d?|\.\.\.\d+|_duplicated_\d+)$")


class Leaks(NamedTuple):
    violations: list[str]
    notes: list[str]


class _Pair(NamedTuple):
    column: str  # of the release
    secret: str

    @property
    def is_index(self) -> bool:
        return _is_index(self.column)


def _is_index(name: str) -> bool:
    """pandas stores an index under such a name if it has none, or that of a column."""
    return name.startswith("__index_level_")


class _Match(NamedTuple):
    """A pair in one file, where no row has different values in the two."""

    pair: _Pair
    equal_rows: int
    distinct: int  # values in those rows, counted until there are enough
    filled_rows: int  # that have a value in the released column


class _Compared(NamedTuple):
    matches: list[_Match]
    different: list[_Pair]  # in some file
    in_paths: list[str]  # secret columns whose value is in a file's path
    unreadable: list[str]


def other_spellings(release: Release) -> dict[str, str]:
    """The released columns whose names a person would take for a secret column's, and for whose."""
    secrets = {_spelling(name): name for name in _secrets(release)}
    return {
        name: secrets[spelling]
        for name in _unprotected(release)
        for spelling in (_REPEATED_HEADER.sub("", _spelling(name)).strip(), _spelling(name))
        if spelling in secrets
    }


def check_leaks(runner: Runner, plan: Plan, release: Release, original: Source | None) -> Leaks:
    """Without the original, only the names can be judged."""
    secrets = _secrets(release)
    spelled = other_spellings(release)
    index = release.source.reader.pandas_index | (original.reader.pandas_index if original else {})
    leaks = Leaks([], [])
    columns = []
    for name in _unprotected(release):
        if index.get(name) in secrets:
            leaks.violations.append(f"The pandas index {name!r} repeats {index[name]!r}.")
        else:
            columns.append(name)
    pairs: list[_Pair] = []
    found: list[_Compared] = []
    if original:
        partitions = partitions_of(original, plan)
        pairs = _alike_at_first(runner, partitions[0], columns, secrets)
        found = _compare_all(runner, partitions, release, pairs)
    pairs += [_Pair(name, spelled[name]) for name in columns if name in spelled]
    place_of = {name: place for place, name in enumerate([*columns, *secrets])}
    pairs.sort(key=lambda pair: (place_of[pair.column], place_of[pair.secret]))
    different = {pair for one in found for pair in one.different}
    matches: dict[_Pair, list[_Match]] = {pair: [] for pair in pairs}
    for match in (match for one in found for match in one.matches):
        matches[match.pair].append(match)

    for pair, own in matches.items():
        name, secret = pair
        distinct = max((match.distinct for match in own), default=0)
        equal_rows = sum(match.equal_rows for match in own)
        never_differs = pair not in different
        is_no_coincidence = distinct > 1 and equal_rows >= _NO_COINCIDENCE
        if spelled.get(name) == secret:
            if never_differs and any(match.filled_rows for match in own):
                leaks.violations.append(f"Column {name!r} is {secret!r} under another spelling.")
            else:
                leaks.notes.append(f"Column {name!r} is named like {secret!r}, but is released.")
        elif pair.is_index and distinct >= _NO_COINCIDENCE:
            leaks.violations.append(f"The pandas index {name!r} repeats {secret!r}.")
        elif never_differs and is_no_coincidence:
            leaks.notes.append(
                f"Column {name!r} holds the original values of {secret!r}, and gives them away. "
                "Unless that is meant, drop it too and run again."
            )
    if names := sorted({name for one in found for name in one.in_paths}):
        leaks.notes.append(
            f"The names of the release's folders or files give away values of {listed(names)}. "
            "Unless that is meant, rename them in the input and run again."
        )
    if names := sorted({name for one in found for name in one.unreadable}):
        leaks.notes.append(f"No copy of {listed(names)} was looked for, as it cannot be read.")
    return leaks


def _secrets(release: Release) -> list[str]:
    record = release.record
    return [*(rule.name for rule in record.columns), *dict(record.totals), *record.dropped]


def _unprotected(release: Release) -> list[str]:
    """The keys of the release's folders are among them."""
    secrets = set(_secrets(release))
    return [name for name in release.source.reader.schema.names if name not in secrets]


def _spelling(name: str) -> str:
    visible = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    return unicodedata.normalize("NFKC", visible).casefold().strip()


def _alike_at_first(
    runner: Runner, part: InputPartition, columns: list[str], secrets: list[str]
) -> list[_Pair]:
    """The first rows nearly always tell two columns apart, so few columns are read in full.

    If the pages of all its columns do not fit in memory, a reader decodes a whole row group. So
    several tasks share the columns.
    """
    names = set(part.reader.schema.names)
    secrets = [name for name in secrets if name in names]
    tasks = min(len(columns) // _FEW_COLUMNS + 1, _MOST_TASKS) if columns and secrets else 0
    arguments = [(part, columns[task::tasks], secrets) for task in range(tasks)]
    found = runner.map("read", "first-rows", _compare_first_rows, arguments)
    return [pair for pairs in found for pair in pairs]


def _compare_first_rows(
    work: Scratch, part: InputPartition, columns: list[str], secrets: list[str]
) -> list[_Pair]:
    """The pairs that these rows do not tell apart. An index can differ in each file."""
    files = [file for file in part.row_groups if file.rows]
    heads = _first_rows(part, files[0], [*columns, *secrets]) if files else {}
    rows = min(map(len, heads.values()), default=0)
    values = {name: _Values(head.slice(0, rows)) for name, head in heads.items()}
    readable = [name for name in secrets if name in values]
    unreadable = [name for name in secrets if name not in values]
    outlines = np.array([values[name].outline() for name in readable], _OUTLINE)
    pairs = []
    for column in columns:
        alike = secrets
        if column in values and readable and not _is_index(column):
            own = values[column]
            likely = itertools.compress(readable, _may_be_equal(own.outline(), outlines))
            alike = [*(name for name in likely if not own.differs(values[name])), *unreadable]
        pairs += [_Pair(column, name) for name in alike]
    return pairs


def _may_be_equal(own: NDArray[np.void], others: NDArray[np.void]) -> Flags:
    """Compares one outline with many at once. False only where `_Values.differs` is true."""
    are_numbers = own["is_number"] & others["is_number"]
    are_texts = own["is_text"] & others["is_text"] & ~are_numbers
    differ = are_numbers & (own["number"] != others["number"])
    differ |= are_texts & (own["text"] != others["text"])
    return np.asarray(~differ.any(axis=1))


def _compare_all(
    runner: Runner, partitions: list[InputPartition], release: Release, pairs: list[_Pair]
) -> list[_Compared]:
    names = set(partitions[0].reader.schema.names)
    dropped = [name for name in release.record.dropped if name in names]
    published = set().union(*(_path_names(file.name) for file in release.source.files))
    arguments = []
    for part in partitions if pairs or dropped else ():
        in_paths = {name for file in part.row_groups for name in _path_names(file.name)}
        arguments.append((part, pairs, dropped, in_paths & published))
    return runner.map("read", "copies", _compare, arguments)


def _path_names(path: str) -> set[str]:
    """A file's folders and its stem. A `key=value` folder is a column, and is compared as one."""
    *folders, file = path.split("/")
    return {unquote(name) for name in (*folders, file.partition(".")[0])}


def _compare(
    work: Scratch,
    part: InputPartition,
    pairs: list[_Pair],
    dropped: list[str],
    published: set[str],
) -> _Compared:
    """`published` are the names in the release's paths."""
    found = _Compared([], [], [], [])
    for file in (file for file in part.row_groups if file.rows):
        heads = _first_rows(part, file, dropped)
        unreadable = set(dropped) - heads.keys()
        shown = _path_names(file.name) & published
        found.in_paths.extend(name for name, head in heads.items() if _only_value(head) in shown)
        own = [pair for pair in pairs if pair.secret not in unreadable]
        try:
            matches = _matches(part, file, own)
        except InputError:
            unreadable.update(pair.secret for pair in own if pair.secret in dropped)
            own = []
            matches = {}
        found.unreadable.extend(unreadable)
        found.matches.extend(matches.values())
        different = {pair for pair in own if pair not in matches}
        found.different.extend(different)
        pairs = [pair for pair in pairs if pair.is_index or pair not in different]
    return found


def _first_rows(part: InputPartition, file: RowGroups, names: Sequence[str]) -> dict[str, pa.Array]:
    """Of the columns that can be read. The files need not agree on a dropped column's type."""
    with suppress(InputError):
        batch = next(part.read(file, names)).slice(0, _FIRST_ROWS) if names else {}
        return {name: batch[name] for name in names}
    alone = (_first_rows(part, file, [name]) for name in names if len(names) > 1)
    return {name: head for one in alone for name, head in one.items()}


def _only_value(array: pa.Array) -> str | None:
    with suppress(pa.ArrowException, UnicodeError):
        texts = set(plain(array).cast(pa.large_string()).to_pylist())
        return texts.pop() if len(texts) == 1 else None
    return None


def _matches(part: InputPartition, file: RowGroups, pairs: list[_Pair]) -> dict[_Pair, _Match]:
    matches = {pair: _Match(pair, 0, 0, 0) for pair in pairs}
    seen: dict[_Pair, set[int]] = {pair: set() for pair in pairs}
    for batch in _batches(part, file, list(dict.fromkeys(n for pair in pairs for n in pair))):
        columns = {name: _Values(batch[name]) for name in {n for pair in matches for n in pair}}
        for pair, match in list(matches.items()):
            one, other = columns[pair.column], columns[pair.secret]
            both = one.filled & other.filled
            if one.differs(other):
                del matches[pair]
                continue
            if both.any() and len(seen[pair]) < _NO_COINCIDENCE:
                seen[pair].update(one.hashes(both)[:_NO_COINCIDENCE])
            equal = int(both.sum())
            filled = int(one.filled.sum())
            matches[pair] = _Match(
                pair, match.equal_rows + equal, len(seen[pair]), match.filled_rows + filled
            )
        if not matches:
            break
    return matches


def _batches(part: InputPartition, file: RowGroups, names: list[str]) -> Iterator[pa.RecordBatch]:
    """A short one first, and none so long that its dictionaries could not be decoded."""
    rows = _FIRST_ROWS
    for batch in part.read(file, names) if names else ():
        while batch.num_rows:
            head = batch.slice(0, rows)
            batch = batch.slice(min(rows, batch.num_rows))
            yield head
            size = sum(plain(column).nbytes for column in head.columns) // head.num_rows + 1
            rows = min(part.io_bytes // (4 * size) + 1, _BATCH_ROWS)


class _Values:
    """Some rows of a column, to be compared with those of another, whatever the two types."""

    def __init__(self, array: pa.Array) -> None:
        self._array = array = plain(array)
        self._numbers = _as_numbers(array)
        self.filled = validity(array) if self._numbers is None else ~np.isnan(self._numbers)

    def outline(self) -> NDArray[np.void]:
        """Each value roughly, in a form that is the same for all types."""
        outline = np.zeros(len(self._array), _OUTLINE)
        if self._numbers is not None:
            outline["is_number"] = self.filled
            with np.errstate(over="ignore"):
                outline["number"] = self._numbers
        with suppress(pa.ArrowException, UnicodeError):
            outline["text"] = list(map(hash, self._array.cast(pa.large_string()).to_pylist()))
            outline["is_text"] = self.filled
        return outline

    def differs(self, other: "_Values") -> bool:
        """Whether a row has a value in both, and not the same."""
        both = self.filled & other.filled
        return bool(both.any() and (both & ~self._equals(other)).any())

    def _equals(self, other: "_Values") -> Flags:
        ours, theirs = self._array, other._array
        if ours.type == theirs.type:
            return ~differing_rows(ours, theirs)
        if self._numbers is not None and other._numbers is not None:
            kind = np.float32 if pa.float32() in (ours.type, theirs.type) else np.float64
            with np.errstate(over="ignore"):
                return np.asarray(self._numbers.astype(kind) == other._numbers.astype(kind))
        with suppress(pa.ArrowException):
            return ~differing_rows(ours.cast(pa.large_string()), theirs.cast(pa.large_string()))
        return np.zeros(len(ours), bool)

    def hashes(self, rows: Flags) -> list[int]:
        """One for each different value in these rows."""
        array = take(self._array, np.flatnonzero(rows))
        if not can_be_key(array.type):
            return list({hash(repr(value)) for value in array.to_pylist()})
        hashes = RowHashes(len(array))
        hashes.absorb_column(array)
        return list(set(hashes.words[0].tolist()))


def _as_numbers(array: pa.Array) -> Floats | None:
    """Times in nanoseconds, and text if all of it spells numbers."""
    if array.type in (pa.string(), pa.large_string(), pa.string_view()):
        with suppress(pa.ArrowInvalid):
            array = array.cast(pa.large_string()).cast(pa.float64())
    if not is_number(array.type) and not is_time(array.type):
        return None
    codec = Codec("", array.type)
    unit = tick_nanoseconds(array.type) if is_time(array.type) else 1
    return codec.floats(array) / codec.units * unit
