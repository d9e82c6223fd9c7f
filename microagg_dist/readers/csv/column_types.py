"""Learns from a column's cells what it can be, and parses them once that is settled.

A reading is one way to take a column's text for values: as numbers with some decimal mark, as
dates in some layout, or as booleans. A column starts with every reading, and `observe` strikes out
those that a cell contradicts. `choice` picks among those that are left. A sheet's typed cell fits
every reading of its own family, so it says nothing about how the text beside it is spelled.
"""

from collections.abc import Iterator
from functools import lru_cache
from string import ascii_lowercase
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Struct
from numpy.typing import NDArray

from microagg_dist.columns.arrays import stored_values, texts, validity
from microagg_dist.readers.csv import dates, numbers, typed_cells
from microagg_dist.readers.csv.numbers import MARKS
from microagg_dist.readers.csv.options import Roles
from microagg_dist.readers.csv.rows import Rows, clean, is_among, without
from microagg_dist.readers.csv.typed_cells import BOOLEAN, DATE, DURATION, NUMBER, TIME
from microagg_dist.settings.declarations import CsvOptions

Kind = Literal[
    "text", "verbatim", "boolean", "integer", "float", "date", "timestamp", "time", "duration"
]

_MAX_LENGTH = 400  # of a number or a date; the largest float64 has 309 digits
DASHES = frozenset(("-", "--", "–", "—", "−"))

# In lower case. They mean missing only among numbers, dates or booleans: NA is also Namibia.
_MISSING_WORDS = (
    r"na n/a n.a. n.a #n/a #na #nv <na> nan -nan nat null (null) #null! none nil missing "
    r"\n . .. ... … : ?"
)
_STATA_MISSING = [f".{letter}" for letter in f"{ascii_lowercase}_"]  # SAS has them too
_MISSING = DASHES.union(_MISSING_WORDS.split(), _STATA_MISSING)


class ColumnProfile(Struct, kw_only=True):
    """The readings that fit every cell of a column, each with the traits that it met."""

    name: str
    position: int
    readings: dict[str, set[str]]
    missing: set[str] = set()  # which of the usual or added spellings of missing occur
    has_values: bool = False
    has_typed_cells: bool = False
    text_line: int | None = None  # where the last reading failed

    def joined(self, below: "ColumnProfile", lines_above: int) -> "ColumnProfile":
        """The profile of these cells and of those below, whose lines were counted on their own."""
        if not self.readings:
            return self
        theirs = below.readings
        left = {key: own | theirs[key] for key, own in self.readings.items() if key in theirs}
        return ColumnProfile(
            name=self.name,
            position=self.position,
            readings=left,
            missing=self.missing | below.missing,
            has_values=self.has_values or below.has_values,
            text_line=None if left else lines_above + (below.text_line or 1),
        )


class ColumnReading(Struct, frozen=True, kw_only=True, omit_defaults=True):
    name: str
    position: int
    kind: Kind
    style: str = ""  # a decimal mark or a date layout
    traits: frozenset[str] = frozenset()
    missing: tuple[str, ...] = ()
    unit: str = "us"
    zone: str | None = None

    @property
    def type(self) -> pa.DataType:
        if self.kind == "timestamp":
            return pa.timestamp(self.unit, self.zone)
        types = {
            "boolean": pa.bool_(),
            "integer": pa.int64(),
            "float": pa.float64(),
            "date": pa.date32(),
            "time": pa.time64("us"),
            "duration": pa.duration("us"),
        }
        return types.get(self.kind, pa.string())


def family_of(reading: str) -> str:
    if reading in MARKS:
        return NUMBER
    return reading if reading in (BOOLEAN, TIME, DURATION) else DATE


def start_column(name: str, position: int, options: CsvOptions, roles: Roles) -> ColumnProfile:
    readings = numbers.possible_marks(options)
    if not roles.needs_values(name):
        readings += [BOOLEAN, TIME]
    if name not in roles.numeric:
        readings += [*dates.possible_layouts(options.date_format), DURATION]
    if name in options.text:
        readings = []
    return ColumnProfile(name=name, position=position, readings={key: set() for key in readings})


def observe(column: ColumnProfile, rows: Rows, options: CsvOptions, roles: Roles) -> None:
    """Strike out the readings that a cell of these rows contradicts."""
    typed = rows.typed[column.position] if rows.typed else ()
    has_typed_cells = any(cell is not None for cell in typed)
    column.has_typed_cells |= has_typed_cells
    if not column.readings or _observe_plain(column, rows, options, roles):
        return
    cells, shapes, distinct = _cells_with_values(column, rows, options)
    if not distinct and not has_typed_cells:
        return
    column.has_values = True
    families = set(map(family_of, column.readings))
    of_typed = {family: typed_cells.try_family(typed, family) for family in families}
    failures = []
    for reading in list(column.readings):
        trials = [of_typed[family_of(reading)]]
        if distinct:
            trials.append(_try_reading(reading, cells, shapes, distinct, options))
        if failed := [row for row, _ in trials if row is not None]:
            del column.readings[reading]
            failures.append(min(failed))
        else:
            column.readings[reading].update(*(traits for _, traits in trials))
    if not column.readings:
        column.text_line = rows.line_of(max(failures), column.position)
    for mark in column.readings.keys() & MARKS:
        if rows.typed and len(_padded(cells, mark)) and not roles.needs_values(column.name):
            column.readings[mark].add(numbers.CODE)  # 1.10 was stored as text to keep its zero
        elif roles.is_key(column.name):
            column.readings[mark] |= _padding_traits(cells, distinct, mark, rows)


def _cells_with_values(
    column: ColumnProfile, rows: Rows, options: CsvOptions
) -> tuple[pa.Array, pa.Array, list[str]]:
    """The cells, with null for missing ones; their shapes; and each shape once, from the top down.

    The missing codes that occur are noted in the column.
    """
    cells = clean(rows.columns[column.position], options.missing or ())
    if added := {code for code in options.also_missing if is_among(cells, [code]).true_count}:
        column.missing |= added
        cells = without(cells, added)
    shapes = _shapes_of(cells)
    distinct = pc.unique(shapes).drop_null().to_pylist()
    if options.missing is None and (missing := {s for s in distinct if s.lower() in _MISSING}):
        column.missing |= missing
        cells = without(cells, missing)
        distinct = [shape for shape in distinct if shape not in missing]
    return cells, shapes, distinct


def _observe_plain(column: ColumnProfile, rows: Rows, options: CsvOptions, roles: Roles) -> bool:
    """As `observe`, from the shapes of the quick path. False if the cells must be looked at."""
    codes = (*(options.missing or ()), *options.also_missing)
    shapes = rows.plain.shapes(column.position, codes) if rows.plain else None
    if shapes is None or options.date_format in column.readings or roles.is_key(column.name):
        return False
    missing = {"NA"}.intersection(shapes)
    if missing and options.missing is not None:
        return False
    shapes = [shape for shape in shapes if shape not in missing]
    left = {}
    for reading, traits in column.readings.items():
        shown = [_shape_traits(shape, reading, options) for shape in shapes]
        if None not in shown:
            left[reading] = traits.union(*filter(None, shown))
    if left:
        column.readings = left
        column.missing |= missing
        column.has_values |= bool(shapes)
    return bool(left)


def _plain_values(
    rows: Rows, position: int, style: str, missing: tuple[str, ...], kind: pa.DataType
) -> pa.Array | None:
    """The values that the quick path has, if they are those of this decimal mark or layout."""
    if rows.plain is None or (shapes := rows.plain.shapes(position, missing)) is None:
        return None
    fitting = {"NA"}.intersection(missing)
    if style in MARKS:
        fitting |= {"9", f"9{style}9", f"9{style}999"} if kind == pa.float64() else {"9"}
    elif style == dates.YEAR_FIRST and kind == pa.date32():
        fitting.add("9999-99-99")
    else:
        return None
    return rows.plain.values(position, kind) if fitting.issuperset(shapes) else None


def _parse_numbers(
    rows: Rows,
    position: int,
    mark: str,
    traits: frozenset[str],
    missing: tuple[str, ...],
    kind: pa.DataType,
) -> pa.Array | None:
    values = _plain_values(rows, position, mark, missing, kind)
    if values is None:
        values = numbers.parse_numbers(clean(rows.columns[position], missing), mark, traits, kind)
    return _with_typed_cells(values, rows, position)


def _with_typed_cells(parsed: pa.Array | None, rows: Rows, position: int) -> pa.Array | None:
    if parsed is None or not rows.typed:
        return parsed
    return pc.coalesce(typed_cells.to_array(rows.typed[position], parsed.type), parsed)


def _padded(cells: pa.Array, mark: str) -> pa.Array:
    """The cells whose decimals end in a zero."""
    return cells.filter(pc.match_substring_regex(cells, rf"[{mark}]\d*0$"))


def _padding_traits(cells: pa.Array, shapes: list[str], mark: str, rows: Rows) -> set[str]:
    def decimals(shape: str) -> int:
        return sum(map(str.isdigit, shape.partition(mark)[2]))

    traits = {f"{numbers.DECIMALS}{decimals(shape)}" for shape in shapes}
    padded = _padded(cells, mark)
    if len(padded):
        padded_shapes = pc.unique(_shapes_of(padded)).to_pylist()
        traits |= {f"{numbers.PADDED}{decimals(shape)}" for shape in padded_shapes}
        # Arrow does not say which cells were quoted.
        if any(f"{quote}{padded[0].as_py()}{quote}".encode() in rows.text for quote in "\"'"):
            traits.add(numbers.QUOTED)
    return traits


def numbers_in(
    column: ColumnProfile, rows: Rows, options: CsvOptions
) -> Iterator[tuple[str, NDArray[np.float64]]]:
    """Each decimal mark that still fits, and the rows' values under it, with zero for missing."""
    values = None
    for mark in filter(column.readings.__contains__, MARKS):
        traits = column.readings[mark]
        if values is None or numbers.MARKED in traits:
            missing = (*(options.missing or ()), *column.missing)
            values = _parse_numbers(
                rows, column.position, mark, frozenset(traits), missing, pa.float64()
            )
        if values is not None:
            yield mark, np.where(validity(values), stored_values(values, np.float64), 0)


def _try_reading(
    reading: str, cells: pa.Array, shapes: pa.Array, distinct: list[str], options: CsvOptions
) -> tuple[int | None, set[str]]:
    """The first row that contradicts the reading, or else the traits of the cells."""
    is_date = family_of(reading) == DATE
    traits: set[str] = set()
    for shape in distinct:
        shown = _shape_traits(shape, reading, options) if len(shape) <= _MAX_LENGTH else None
        if shown is None:
            row = pc.indices_nonzero(is_among(shapes, [shape]))[0].as_py()
            earlier = None
            if is_date and traits:
                earlier, _ = dates.check_dates(cells[:row], reading, traits)
            return row if earlier is None else earlier, set()
        traits |= shown
    if is_date:
        failure, more = dates.check_dates(cells, reading, traits)
        return failure, traits | more
    traits |= numbers.minus_traits(cells, traits)
    return None, traits | numbers.range_traits(cells, reading, traits)


@lru_cache(maxsize=4096)
def _shape_traits(shape: str, reading: str, options: CsvOptions) -> set[str] | None:
    if reading in MARKS:
        return numbers.number_traits(shape, reading, options)
    if reading == BOOLEAN:
        return set() if shape.lower() in ("true", "false") else None
    return dates.date_traits(shape, reading) if family_of(reading) == DATE else None


def _shapes_of(cells: pa.Array) -> pa.Array:
    """The cells with every digit made a 9, except a 0 that begins a run of digits.

    A million numbers have a few dozen shapes, and the shape says how a number is spelled.
    """
    validity, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1, cells.offset * 4)
    text = np.frombuffer(data or b"", np.uint8, starts[-1])
    is_digit = text - np.uint8(ord("0")) < 10
    continues = np.zeros(len(text) + 1, np.bool_)
    continues[1:] = is_digit
    continues[starts] = False
    masked = is_digit & (continues[:-1] | (text != ord("0")))
    shaped = text + (np.uint8(ord("9")) - text) * masked.view(np.uint8)
    buffers = [validity, offsets, pa.py_buffer(shaped)]
    return pa.Array.from_buffers(pa.string(), len(cells), buffers, offset=cells.offset)


def parse_column(rows: Rows, column: ColumnReading, missing: tuple[str, ...]) -> pa.Array | None:
    """None if a cell is not as the reading says."""
    position = column.position
    missing = (*missing, *column.missing)
    match column.kind:
        case "text" | "verbatim":
            return _parse_text(rows, column, missing)
        case "integer" | "float":
            return _parse_numbers(rows, position, column.style, column.traits, missing, column.type)
        case "date" | "timestamp":
            parsed = _plain_values(rows, position, column.style, missing, column.type)
            if parsed is None:
                cells = clean(rows.columns[position], missing)
                parsed = dates.parse_dates(cells, column.style, column.traits, column.type)
        case "boolean":
            cells = clean(rows.columns[position], missing)
            parsed = numbers.try_cast(pc.ascii_lower(cells), column.type)
        case "time" | "duration":
            parsed = pa.nulls(len(rows.lines), column.type)
    return _with_typed_cells(parsed, rows, position)


def _parse_text(rows: Rows, column: ColumnReading, missing: tuple[str, ...]) -> pa.Array:
    """Spaces around a cell are padding in a text file, but part of its value in a sheet."""
    cells = rows.columns[column.position]
    if column.kind == "text" and not rows.typed:
        return clean(cells, missing)
    if column.kind == "text":
        is_missing = is_among(pc.utf8_trim_whitespace(cells), missing)
        cells = pc.if_else(is_missing, pa.nulls(1, cells.type)[0], cells)
    cells = without(cells, [""])
    if not rows.typed:
        return cells
    typed = rows.typed[column.position]
    spelled = texts("" if cell is None else typed_cells.spelled(cell) for cell in typed)
    return pc.coalesce(without(spelled, [""]), cells)
