"""The second pass: settles from all profiles how each file is read, and converts it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from msgspec import Struct

from microagg_dist.errors import InputError, RunError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.csv import numbers
from microagg_dist.readers.csv.blocks import NO_SEPARATOR, Dialect, FalseBorderError, read_blocks
from microagg_dist.readers.csv.choice import Occurrence, choose, proven_styles
from microagg_dist.readers.csv.column_types import DASHES, ColumnReading, parse_column
from microagg_dist.readers.csv.decoding import TextFile
from microagg_dist.readers.csv.options import Roles, check_options, check_skipped_files
from microagg_dist.readers.csv.profile import FileProfile
from microagg_dist.readers.csv.ranges import ByteRange
from microagg_dist.readers.csv.rows import split_rows
from microagg_dist.settings.declarations import CsvOptions
from microagg_dist.storage.store import Entry, Store

_MAX_WARNINGS = 10
_NUMERIC = ("integer", "float")

_Columns = dict[str, list[ColumnReading]]


class FileReading(Struct, frozen=True, kw_only=True):
    """All that converting one file needs."""

    dialect: Dialect
    columns: list[ColumnReading]
    rows: int
    keep_empty_rows: bool
    missing: tuple[str, ...]  # as given with --missing

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(column.name, column.type) for column in self.columns])


class Conversion(Struct, frozen=True):
    """How every file is read. `detected` and `warnings` hold no cell and no title."""

    files: list[FileReading]
    detected: dict[str, Any]
    warnings: list[Notice]

    def reading(self, file_index: int) -> FileReading:
        return self.files[file_index]

    def schema(self, file_index: int) -> pa.Schema:
        return self.files[file_index].schema


def settle(
    labels: Sequence[str], profiles: Sequence[FileProfile], options: CsvOptions, roles: Roles
) -> Conversion:
    """One type for each column over all the files; InputError where the text is ambiguous."""
    options = check_options(options, roles)
    check_skipped_files(options, labels)
    found: dict[str, list[Occurrence]] = {}
    for label, profile in zip(labels, profiles, strict=True):
        proven = proven_styles(profile.columns)
        for column in profile.columns:
            one = Occurrence(label, profile.dialect.separator, proven, column)
            found.setdefault(column.name, []).append(one)
    for name in options.text:
        if name not in found:
            raise InputError(f"--text names column {name!r}, which no file has. Check the name.")
    chosen = {name: choose(occurrences, options, roles) for name, occurrences in found.items()}
    columns = {name: readings for name, (readings, _) in chosen.items()}
    in_file_order = {name: iter(readings) for name, readings in columns.items()}
    files = [
        FileReading(
            dialect=profile.dialect,
            columns=[next(in_file_order[column.name]) for column in profile.columns],
            rows=profile.rows,
            keep_empty_rows=options.empty_rows == "keep",
            missing=options.missing or (),
        )
        for profile in profiles
    ]
    of_files = [warning for profile in profiles for warning in profile.warnings]
    warnings = [Notice(Kind.FILE_CONTENTS, text, names_file=True) for text in _first_few(of_files)]
    doubts = [doubt for _, doubt in chosen.values() if doubt]
    warnings += [Notice(Kind.COLUMN_TYPE, text) for text in _first_few(doubts)]
    warnings += [
        Notice(Kind.COLUMN_TYPE, text) for text in _column_warnings(columns, options, roles)
    ]
    warnings += [Notice(Kind.COLUMN_TYPE, text) for text in _key_warnings(found, columns)]
    return Conversion(files, _detected(profiles, columns), warnings)


def _first_few(warnings: list[str]) -> list[str]:
    if (more := len(warnings) - _MAX_WARNINGS) > 0:
        return [*warnings[:_MAX_WARNINGS], f"There are {more} more such warnings."]
    return warnings


def _column_warnings(columns: _Columns, options: CsvOptions, roles: Roles) -> list[str]:
    warnings = []
    for name in filter(roles.needs_values, columns):
        if any(numbers.CODE in reading.traits for reading in columns[name]):
            warnings.append(
                f"Column {name!r} looks like codes, as with leading zeros, but is read as numbers "
                "because it is protected or a weight."
            )
        if any(DASHES.intersection(reading.missing) for reading in columns[name]):
            warnings.append(
                f"A dash in column {name!r} is read as missing. If it stands for zero, write 0."
            )
    met = {code for readings in columns.values() for one in readings for code in one.missing}
    if not met.issuperset(options.also_missing):
        warnings.append(
            "A code given with --also-missing is in no column of numbers or dates. It must be "
            "spelled exactly as in the file."
        )
    styles = {reading.style for readings in columns.values() for reading in readings}
    if options.date_format and options.date_format not in styles:
        warnings.append("No column has all its cells in the layout given with --date-format.")
    return warnings


def _key_warnings(found: dict[str, list[Occurrence]], columns: _Columns) -> Iterator[str]:
    for name, readings in columns.items():
        traits = {t for one in found[name] for ts in one.column.readings.values() for t in ts}
        if numbers.is_unevenly_padded(traits):
            doubt = (
                f"Column {name!r} has numbers with and without closing zeros, like 1.5 and 1.50."
            )
            if readings[0].kind in _NUMERIC:
                yield f"{doubt} They are one key. If they are codes, give --text {name!r}."
            else:
                yield f"{doubt} They are read as text, and so are different keys."


def _detected(profiles: Sequence[FileProfile], columns: _Columns) -> dict[str, Any]:
    dialects = [profile.dialect for profile in profiles]
    described = {name: _describe(readings) for name, readings in columns.items()}
    return {
        "compression": _one_or_all(dialect.compression for dialect in dialects),
        "encoding": _one_or_all(d.encoding.replace("cp125", "windows-125") for d in dialects),
        "line_end": _one_or_all(dialect.line_end for dialect in dialects),
        "separator": _one_or_all(d.separator.strip(NO_SEPARATOR) or None for d in dialects),
        "quote": _one_or_all(dialect.quote for dialect in dialects),
        "quoted_newlines": any(profile.quoted_newlines for profile in profiles),
        "skip_rows": _one_or_all(dialect.skipped_lines for dialect in dialects),
        "empty_rows": sum(profile.empty_rows for profile in profiles),
        "decimal_mark": _one_or_all(_marks(r for readings in columns.values() for r in readings)),
        "columns": described,
    }


def _describe(readings: list[ColumnReading]) -> dict[str, Any]:
    traits = frozenset().union(*(reading.traits for reading in readings))
    is_date = readings[0].kind in ("date", "timestamp")
    facts = {
        "type": str(readings[0].type),
        "decimal_mark": _one_or_all(_marks(readings)),
        "thousands": _one_or_all(numbers.details(traits, numbers.THOUSANDS)),
        "currency": _one_or_all(numbers.details(traits, numbers.CURRENCY)),
        "date_format": _one_or_all(reading.style for reading in readings if is_date),
        "missing": sorted({spelling for reading in readings for spelling in reading.missing}),
    }
    return {key: value for key, value in facts.items() if value}


def _marks(readings: Iterable[ColumnReading]) -> list[str]:
    return [r.style for r in readings if r.kind in _NUMERIC and numbers.MARKED in r.traits]


def _one_or_all(values: Iterable[Any]) -> Any:
    """The value that all files share, or a list where they differ."""
    distinct = list(dict.fromkeys(values))
    return distinct if len(distinct) > 1 else next(iter(distinct), None)


def read_batches(
    store: Store, entry: Entry, reading: FileReading, budget: int, part: ByteRange | None = None
) -> Iterator[pa.RecordBatch]:
    """The rows of the file or of one range. Raises RunError if it changed since its profile."""
    dialect, schema = reading.dialect, reading.schema
    start, stop, line, expected = part or ByteRange(0, None, 1, reading.rows)
    file = TextFile(
        store,
        entry,
        budget,
        dialect.compression,
        dialect.encoding,
        False,
        dialect.allows_stray_bytes,
        start,
        stop,
        line,
    )
    label, count = file.label, 0
    try:
        for block in read_blocks(file, dialect):
            rows = (
                split_rows(block, dialect, reading.keep_empty_rows, label) if block.text else None
            )
            if rows is None or not len(rows.lines):
                continue
            arrays = [parse_column(rows, column, reading.missing) for column in reading.columns]
            del rows  # or the cells would be held while the batch is written
            if any(array is None for array in arrays):
                raise _changed(label)
            batch = pa.RecordBatch.from_arrays(arrays, schema=schema)
            count += len(batch)
            yield batch
    except FalseBorderError:
        raise _changed(label) from None
    if count != expected:
        raise _changed(label)


def _changed(label: str) -> RunError:
    return RunError(f"{label} changed while it was being read. Run the command again.")
