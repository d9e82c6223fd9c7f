"""Reads CSV and TSV files, however they were saved, or says what is ambiguous in them.

Each file is read twice. The first pass checks every row and learns what each column can be. Then
one type is settled for each column over all files, and the second pass parses the cells.

    text files   `decoding` (bytes to text), `dialect` (separator and quote), `blocks` (text to
                 rows), `rows` (rows to cells, with the quick path `plain`), `ranges` (several
                 tasks for one file), `profile` and `convert` (the two passes)
    tables       `header`, `first_pass`, `totals` (rows that are no records), `refusals` (how to
                 get past them), `lines`
    cells        `column_types`, with `numbers`, `dates` and `typed_cells`; `choice` settles them

The Excel reader shares what is about tables and cells, through the protocols `header.Sample` and
`source.RowSource`.
"""

from microagg_dist.readers.csv.convert import (
    Conversion,
    FileReading,
    read_batches,
    settle,
)
from microagg_dist.readers.csv.options import Roles, check_options
from microagg_dist.readers.csv.profile import FileProfile, profile_file

__all__ = [
    "Conversion",
    "FileProfile",
    "FileReading",
    "Roles",
    "check_options",
    "profile_file",
    "read_batches",
    "settle",
]
