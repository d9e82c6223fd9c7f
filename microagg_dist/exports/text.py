"""CSV and TSV: UTF-8, a header, and one line feed after each row.

Arrow's own CSV writer is not used, as it writes 3.0 as 3, which reads back as an integer, and
cannot mix numbers with missing codes such as `.a`.
"""

import gzip
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from microagg_dist.columns.arrays import from_numpy, plain, plain_type, scalar, stored_values, texts
from microagg_dist.columns.clocks import clock_of
from microagg_dist.columns.labels import labels_of, missing_tags
from microagg_dist.exports.interface import (
    FileType,
    about,
    hexadecimal,
    is_binary,
    is_text,
    refuse_nested,
    untyped_warnings,
)
from microagg_dist.notices import Notice

# A spreadsheet skips blanks before the sign, and some take the full-width signs too.
_FORMULA = r"^[\t\r]|^[\s\p{Z}]*[-+=@＝＋－＠]"
_HARMLESS = r"^ *[-+](\d+[.,]?\d*|[.,]\d+)?([eE][-+]?\d+)? *$"  # a number, or a lone sign
_NEEDS_QUOTES = r'[\t\r\n",;]|^$'
_TAG_TEXTS = texts(f".{chr(code)}" for code in range(128))
_CELLS_AT_ONCE = 1 << 17
_NOTHING = scalar("", pa.string())
_LINE_END = scalar("\n", pa.string())
_APOSTROPHE = scalar("'", pa.string())
_QUOTE = scalar('"', pa.string())
_POINT_ZERO = scalar(".0", pa.string())
_NAN = scalar("NaN", pa.string())


class TextWriter:
    def __init__(self, schema: pa.Schema, kind: FileType, raw_text: bool) -> None:
        refuse_nested(schema, kind.format.upper())
        self._schema = schema
        self._kind = kind
        self._raw_text = raw_text
        self._formulas: dict[str, int] = {}

    def write(self, file: BinaryIO, batches: Iterator[pa.RecordBatch]) -> list[Notice]:
        names = self._schema.names
        step = max(_CELLS_AT_ONCE // len(names), 1024)
        # Without a name and a time in gzip's header, which would be those of the draft.
        stream = gzip.GzipFile("", "wb", 6, file, 0) if self._kind.gzip else nullcontext(file)
        with stream as sink:
            sink.write(self._lines([self._text(name, texts([name])) for name in names]))
            for batch in batches:
                for start in range(0, batch.num_rows, step):
                    columns = batch.slice(start, step).columns
                    sink.write(self._lines(list(map(self._cells, names, columns))))
        return self._warnings()

    def _lines(self, cells: list[pa.Array]) -> Any:
        # Readers skip an empty line, so that cannot stand for a row with one null.
        empty = scalar('""' if len(cells) == 1 else "", pa.string())
        separator = scalar("," if self._kind.format == "csv" else "\t", pa.string())
        rows = pc.binary_join_element_wise(*(c.fill_null(empty) for c in cells), separator)
        lines = pc.binary_join_element_wise(rows, _NOTHING, _LINE_END)
        offsets = np.frombuffer(lines.buffers()[1], np.int32, len(lines) + 1)
        return lines.buffers()[2][offsets[0] : offsets[-1]]

    def _cells(self, name: str, column: pa.Array) -> pa.Array:
        array = plain(column)
        if is_binary(array.type):
            array = hexadecimal(array)
        if is_text(array.type):
            return self._text(name, array.cast(pa.string()))
        return _floats(array) if pa.types.is_floating(array.type) else array.cast(pa.string())

    def _text(self, name: str, array: pa.Array) -> pa.Array:
        if not self._raw_text:
            found = pc.match_substring_regex(array, _FORMULA)
            if found.true_count:
                found = pc.and_not(found, pc.match_substring_regex(array, _HARMLESS))
            if found.true_count:
                self._formulas[name] = self._formulas.get(name, 0) + found.true_count
                marked = pc.binary_join_element_wise(_APOSTROPHE, array, _NOTHING)
                array = pc.if_else(found, marked, array)
        doubled = pc.replace_substring(array, '"', '""')
        quoted = pc.binary_join_element_wise(_QUOTE, doubled, _QUOTE, _NOTHING)
        if self._kind.format == "csv":  # quotes tell text, such as 007, from a number
            return quoted
        return pc.if_else(pc.match_substring_regex(array, _NEEDS_QUOTES), quoted, array)

    def _warnings(self) -> list[Notice]:
        count = sum(self._formulas.values())
        fields = list(self._schema)
        cells = "1 cell" if count == 1 else f"{count:,} cells"
        notices = about(
            list(self._formulas),
            f"A spreadsheet would take {cells} for a formula, so an apostrophe was put before "
            "the text (--raw-text leaves it as it is) in",
        )
        labels = {field.name: labels_of(field) for field in fields}
        labelled = [name for name, own in labels.items() if own != own.without_codes()]
        notices += about(
            labelled,
            "Text files hold codes without their labels or their declaration as missing "
            "(.dta, .sav and .parquet keep those), as in",
        )
        notices += about(
            [field.name for field in fields if _counts_time(field)],
            "These dates or times stay numbers, counted as Stata, SPSS or SAS counts them (.dta "
            "and .sav show them as dates)",
        )
        for unit in ("s", "ms", "us", "ns"):
            durations = [f.name for f in fields if plain_type(f.type) == pa.duration(unit)]
            notices += about(durations, f"Durations are written as numbers of {unit} in")
        return notices + untyped_warnings(self._schema)


def _counts_time(field: pa.Field) -> bool:
    labels = labels_of(field)
    has_clock = clock_of(labels.origin, labels.format) is not None
    return has_clock and pa.types.is_floating(field.type)


def _floats(array: pa.Array) -> pa.Array:
    """The fewest digits that give the same bits, and never the spelling of an integer."""
    array = array.cast(pa.float32()) if array.type == pa.float16() else array
    cells = array.cast(pa.string())
    is_whole = pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))
    cells = pc.if_else(is_whole, pc.binary_join_element_wise(cells, _POINT_ZERO, _NOTHING), cells)
    is_nan = pc.is_nan(array)
    if is_nan.true_count:
        tags = missing_tags(stored_values(array, f"f{array.type.byte_width}"))
        missing = pc.if_else(from_numpy(tags > 0), _TAG_TEXTS.take(from_numpy(tags)), _NAN)
        cells = pc.if_else(is_nan, missing, cells)
    return cells
