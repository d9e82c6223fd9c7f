"""Reads row groups of the input as batches of the unified schema."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import pyarrow as pa

from microagg_dist.columns.arrays import has_dictionary, scalar
from microagg_dist.columns.batches import tables_of
from microagg_dist.errors import InputChangedError, InputError
from microagg_dist.parquet.decoding import LEAST_BUDGET, Decoder
from microagg_dist.parquet.file import ParquetFile, corrupt, open_parquet
from microagg_dist.parquet.memory import PageSizes, type_width
from microagg_dist.parquet.stored_schema import StoredSchema
from microagg_dist.readers.common_types import LossyDriftError, common_type
from microagg_dist.readers.hive import hiding_keys, partition_of, without_key_values
from microagg_dist.readers.schemas import Notes
from microagg_dist.storage.store import Store

_WHOLE_FILE_BYTES = 4 << 20
_CONSTANT_ROWS = 1 << 18
_GATHERED_ROWS = 4096


@dataclass(frozen=True)
class RowGroups:
    """A run of whole row groups of one file."""

    name: str
    size: int
    first_group: int
    stop_group: int
    rows: int
    page_sizes: Mapping[int, PageSizes] = field(default_factory=dict, compare=False)
    converted_to: str | None = None
    row_bytes: int = 1  # an estimate of a decoded row

    @property
    def stored_name(self) -> str:
        return self.converted_to or self.name


@dataclass(frozen=True)
class Reader:
    """All that a task needs to read any row groups."""

    store: Store
    schema: pa.Schema
    partition_keys: tuple[str, ...] = ()  # the folder keys that no file stores
    folder_keys: tuple[str, ...] = ()
    pandas_index: dict[str, str | None] = field(default_factory=dict)
    least_budget: int = LEAST_BUDGET
    int96_unit: str = "ns"
    int96: frozenset[str] = frozenset()  # the columns that some file stores so
    int96_nanoseconds: frozenset[str] = frozenset()  # those that microseconds cannot hold
    timestamps: frozenset[str] = frozenset()  # the columns that some file stores as usual ones
    parquet_types: dict[str, str] = field(default_factory=dict)  # that Arrow lacks, by column
    notes: Notes = field(default_factory=Notes)
    spill_folder: str | None = None  # on local disk, for wide tables; None is the system's
    converted_from: Store | None = None  # where the files lie that were spooled
    dropped: tuple[str, ...] = ()
    dropped_budgets: dict[str, int] = field(default_factory=dict)  # the least, where it is unusual
    as_stored: bool = False  # each file's own types, which for a dropped column need not agree
    stored_schemas: tuple[StoredSchema, ...] = ()  # those of the files that have rows, each once

    def label(self, name: str = "") -> str:
        """How a message names the file."""
        return without_key_values((self.converted_from or self.store).label(name), self.dropped)

    def read(
        self, groups: RowGroups, columns: Sequence[str], budget: int, head: int | None = None
    ) -> Iterator[pa.RecordBatch]:
        """Yield these columns of the row groups, holding about `budget` bytes at most.

        With `head`, it yields some first rows only, and spares a wide table the rest.

        Raises InputError if the file is corrupt or a value does not fit the unified type, and
        RunError if the file has changed or storage fails.
        """
        if groups.rows:
            with hiding_keys(self.dropped):
                yield from self._read(groups, columns, budget, head)

    def _read(
        self, groups: RowGroups, columns: Sequence[str], budget: int, head: int | None
    ) -> Iterator[pa.RecordBatch]:
        wanted = pa.schema([self.schema.field(name) for name in columns])
        whole_below = min(budget // 8, _WHOLE_FILE_BYTES)
        self._check_size(groups)
        with open_parquet(
            self.store, groups.stored_name, groups.size, self.int96_unit, whole_below
        ) as file:
            numbers = _groups_of(groups, file)
            wanted = _own_types(file, wanted, self.folder_keys) if self.as_stored else wanted
            decoder = Decoder(file, wanted, groups.page_sizes, budget, self.spill_folder)
            if not decoder.names:
                stored = _columnless(groups.rows, wanted, budget)
            elif any(has_dictionary(file.schema.field(name).type) for name in decoder.names):
                stored = decoder.batches(numbers, head)
            else:
                stored = _gathered(decoder.batches(numbers, head), budget // 32)
            conform = _Conformer(file, wanted, dict(partition_of(groups.name)), self.int96)
            left = groups.rows
            for batch in stored:
                left -= batch.num_rows
                if left < 0:
                    break
                yield conform(batch)
            if left and not head:
                raise corrupt(file.label)

    def _check_size(self, groups: RowGroups) -> None:
        """A file rewritten since it was listed would otherwise be called corrupt."""
        if self.store.is_local:
            entry = self.store.stat(groups.stored_name)
            if entry is None or entry.size != groups.size:
                raise _changed(self.label(groups.name))


class _Conformer:
    """Brings a file's batches to the wanted columns and types."""

    def __init__(
        self,
        file: ParquetFile,
        wanted: pa.Schema,
        keys: dict[str, str | None],
        int96: frozenset[str],
    ) -> None:
        self._label = file.label
        self._wanted = wanted
        self._int96 = int96
        self._columns = list(zip(wanted.names, wanted.types, strict=True))
        self._constants = {
            name: scalar(keys[name], kind)
            for name, kind in self._columns
            if name in keys and name not in file.leaves
        }

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        if not self._columns:
            return batch
        if batch.schema.equals(self._wanted):
            return pa.RecordBatch.from_arrays(batch.columns, schema=self._wanted)
        stored = dict(zip(batch.schema.names, batch.columns, strict=True))
        arrays = [
            self._convert(name, stored[name], kind)
            if name in stored
            else self._fill(name, kind, batch.num_rows)
            for name, kind in self._columns
        ]
        return pa.RecordBatch.from_arrays(arrays, schema=self._wanted)

    def _fill(self, name: str, kind: pa.DataType, rows: int) -> pa.Array:
        value = self._constants.get(name)
        if value is None or not value.is_valid:
            return pa.nulls(rows, kind)
        return pa.repeat(value, rows)

    def _convert(self, name: str, array: pa.Array, kind: pa.DataType) -> pa.Array:
        if array.type == kind:
            return array
        if array.null_count == len(array):
            return pa.nulls(len(array), kind)
        # Arrow's message quotes the value, so it is neither repeated nor attached.
        with suppress(LossyDriftError, pa.ArrowInvalid, pa.ArrowNotImplementedError, TypeError):
            if name in self._int96 or common_type(kind, array.type) == kind:
                return array.cast(kind, safe=True)
        raise InputError(
            f"Column {name!r} is {array.type} in {self._label}, with a value that {kind}, which "
            "the other files need, cannot hold exactly. Write the files with one type."
        )


def _own_types(file: ParquetFile, wanted: pa.Schema, keys: Sequence[str]) -> pa.Schema:
    """A folder's key is text, and a column that the file lacks or has twice is null."""

    def own_type(name: str) -> pa.DataType:
        place = file.schema.get_field_index(name)
        if place >= 0:
            return file.schema.field(place).type
        return pa.string() if name in keys else pa.null()

    return pa.schema((name, own_type(name)) for name in wanted.names)


def _groups_of(groups: RowGroups, file: ParquetFile) -> range:
    numbers = range(groups.first_group, min(groups.stop_group, file.metadata.num_row_groups))
    if sum(file.metadata.row_group(group).num_rows for group in numbers) != groups.rows:
        raise _changed(file.label)
    return numbers


def _changed(label: str) -> InputChangedError:
    return InputChangedError(
        f"{label} changed during the run. Run again once the input is complete."
    )


def _columnless(rows: int, wanted: pa.Schema, budget: int) -> Iterator[pa.RecordBatch]:
    width = 64 + sum(map(type_width, wanted.types))
    step = min(max(budget // 4 // width, 1), _CONSTANT_ROWS)
    for start in range(0, rows, step):
        yield pa.RecordBatch.from_arrays([pa.nulls(min(step, rows - start))], [""]).select([])


def _gathered(batches: Iterator[pa.RecordBatch], room: int) -> Iterator[pa.RecordBatch]:
    """Join batches that caution made tiny, so that the caller does not pay for each."""
    for table in tables_of(batches, room, _GATHERED_ROWS):
        yield from table.combine_chunks().to_batches()
