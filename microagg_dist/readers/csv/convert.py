"""The second pass: settles from all profiles how each file is read, and converts it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
from msgspec import Struct

from microagg_dist.errors import InputChangedError, InputError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.csv import dates, numbers
from microagg_dist.readers.csv.blocks import NO_SEPARATOR, Dialect, FalseBorderError, read_blocks
from microagg_dist.readers.csv.choice import Occurrence, choose, proven_styles
from microagg_dist.readers.csv.column_types import DASHES, ColumnReading, parse_column
from microagg_dist.readers.csv.decoding import TextFile
from microagg_dist.readers.csv.first_pass import TableProfile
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


class Columns(NamedTuple):
    """How the columns of text files or sheets are read."""

    of_files: list[list[ColumnReading]]
    detected: dict[str, Any]
    warnings: list[Notice]


def settle(
    labels: Sequence[str], profiles: Sequence[FileProfile], options: CsvOptions, roles: Roles
) -> Conversion:
    """How each text file is read. Raises InputError where the text is ambiguous."""
    options = check_options(options, roles)
    separators = [profile.dialect.separator for profile in profiles]
    columns = settle_columns(labels, separators, profiles, options, roles)
    files = [
        FileReading(
            dialect=profile.dialect,
            columns=readings,
            rows=profile.rows,
            keep_empty_rows=options.empty_rows == "keep",
            missing=options.missing or (),
        )
        for profile, readings in zip(profiles, columns.of_files, strict=True)
    ]
    return Conversion(files, _detected_dialects(profiles) | columns.detected, columns.warnings)


def settle_columns(
    labels: Sequence[str],
    separators: Sequence[str],
    profiles: Sequence[TableProfile],
    options: CsvOptions,
    roles: Roles,
) -> Columns:
    """One type for each column over all the files. Raises InputError where text is ambiguous."""
    check_skipped_files(options, labels)
    found: dict[str, list[Occurrence]] = {}
    for label, separator, profile in zip(labels, separators, profiles, strict=True):
        proven = proven_styles(profile.columns)
        for column in profile.columns:
            found.setdefault(column.name, []).append(Occurrence(label, separator, proven, column))
    for name in options.text:
        if name not in found:
            raise InputError(f"--text names column {name!r}, which no file has. Check the name.")
    chosen = {name: choose(occurrences, options, roles) for name, occurrences in found.items()}
    columns = {name: readings for name, (readings, _) in chosen.items()}
    in_file_order = {name: iter(readings) for name, readings in columns.items()}
    of_files = [[next(in_file_order[one.name]) for one in profile.columns] for profile in profiles]
    about_files = _first_few([warning for profile in profiles for warning in profile.warnings])
    about_columns = [
        *_first_few([doubt for _, doubt in chosen.values() if doubt]),
        *_column_warnings(columns, options, roles),
        *_key_warnings(found, columns),
    ]
    warnings = [Notice(Kind.FILE_CONTENTS, text, names_file=True) for text in about_files]
    warnings += [Notice(Kind.COLUMN_TYPE, text) for text in about_columns]
    return Columns(of_files, _detected_in_cells(profiles, columns), warnings)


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
    everywhere = [reading for readings in columns.values() for reading in readings]
    styles = {reading.style for reading in everywhere if dates.SPELLED in reading.traits}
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


def _detected_dialects(profiles: Sequence[FileProfile]) -> dict[str, Any]:
    dialects = [profile.dialect for profile in profiles]
    return {
        "compression": _one_or_all(dialect.compression for dialect in dialects),
        "encoding": _one_or_all(d.encoding.replace("cp125", "windows-125") for d in dialects),
        "line_end": _one_or_all(dialect.line_end for dialect in dialects),
        "separator": _one_or_all(d.separator.strip(NO_SEPARATOR) or None for d in dialects),
        "quote": _one_or_all(dialect.quote for dialect in dialects),
        "quoted_newlines": any(profile.quoted_newlines for profile in profiles),
    }


def _detected_in_cells(profiles: Sequence[TableProfile], columns: _Columns) -> dict[str, Any]:
    return {
        "skip_rows": _one_or_all(profile.skipped_lines for profile in profiles),
        "empty_rows": sum(profile.empty_rows for profile in profiles),
        "decimal_mark": _one_or_all(_marks(r for readings in columns.values() for r in readings)),
        "columns": {name: _describe(readings) for name, readings in columns.items()},
    }


def _describe(readings: list[ColumnReading]) -> dict[str, Any]:
    traits = frozenset().union(*(reading.traits for reading in readings))
    spelled_dates = [reading for reading in readings if dates.SPELLED in reading.traits]
    facts = {
        "type": str(readings[0].type),
        "decimal_mark": _one_or_all(_marks(readings)),
        "thousands": _one_or_all(numbers.details(traits, numbers.THOUSANDS)),
        "currency": _one_or_all(numbers.details(traits, numbers.CURRENCY)),
        "date_format": _one_or_all(reading.style for reading in spelled_dates),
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
    dialect = reading.dialect
    schema = reading.schema
    start, stop, line, expected = part or ByteRange(0, None, 1, reading.rows)
    file = TextFile(
        store,
        entry,
        budget,
        compression=dialect.compression,
        encoding=dialect.encoding,
        allows_stray_bytes=dialect.allows_stray_bytes,
        start=start,
        stop=stop,
        line=line,
    )
    label = file.label
    count = 0
    try:
        for block in filter(len, read_blocks(file, dialect)):
            rows = split_rows(block, dialect, reading.keep_empty_rows, label)
            if not len(rows.lines):
                continue
            arrays = [parse_column(rows, column, reading.missing) for column in reading.columns]
            del rows  # or the cells would be held while the batch is written
            if any(array is None for array in arrays):
                raise changed(label)
            batch = pa.RecordBatch.from_arrays(arrays, schema=schema)
            count += len(batch)
            yield batch
    except FalseBorderError:
        raise changed(label) from None
    if count != expected:
        raise changed(label)


def changed(label: str) -> InputChangedError:
    return InputChangedError(f"{label} changed while it was being read. Run the command again.")
