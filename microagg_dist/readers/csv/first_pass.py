"""The first pass over a text file or a sheet: checks every row, and learns what each column can be.

A row that cannot be read does not end the pass, so that one refusal can name all such rows.
"""

from copy import deepcopy
from itertools import pairwise

import msgspec
import numpy as np
from msgspec import Struct

from microagg_dist.errors import InputError
from microagg_dist.readers.csv import refusals
from microagg_dist.readers.csv.column_types import ColumnProfile, observe, start_column
from microagg_dist.readers.csv.lines import MAX_FAULTS, Block, RowError
from microagg_dist.readers.csv.options import Roles
from microagg_dist.readers.csv.rows import Rows
from microagg_dist.readers.csv.source import AnySource, rows_from
from microagg_dist.readers.csv.totals import Margins, Suspect
from microagg_dist.settings.declarations import CsvOptions


class TableProfile(Struct, frozen=True, kw_only=True):
    """What the first pass learned of a file. It passes between tasks, and holds no cell."""

    columns: list[ColumnProfile]
    rows: int
    row_bytes: int
    skipped_lines: int  # above the header
    empty_rows: int
    warnings: list[str]


class Counts(Struct):
    rows: int = 0
    empty_rows: int = 0
    text_bytes: int = 0
    spanning_rows: int = 0  # those with a line break in a cell

    def __add__(self, other: "Counts") -> "Counts":
        pairs = zip(msgspec.structs.astuple(self), msgspec.structs.astuple(other), strict=True)
        return Counts(*map(sum, pairs))


class FirstPass:
    """What the rows so far have shown."""

    def __init__(self, names: list[str], options: CsvOptions, roles: Roles) -> None:
        self.names = names
        self.options = options
        self.roles = roles
        self.columns = [start_column(name, at, options, roles) for at, name in enumerate(names)]
        self.margins = Margins(self.columns, options, roles)
        self.counts = Counts()
        self.line = 1  # the next to be read
        self.faults: list[RowError] = []
        self.has_given_up = False  # so there may be more faults further down
        self.doubtful_line: int | None = None  # see `Rows`
        self._row_at_end: Block | None = None  # the first that --skip-last leaves out

    def read(
        self, source: AnySource, has_margins: bool = True, most_faults: int = MAX_FAULTS
    ) -> None:
        """Without `has_margins`, the rows are neither among the first nor among the last."""
        try:
            for block in source.blocks():
                if not isinstance(block, RowError):
                    self.line = int(block.lines[-1])
                    block = self._above_end(block, source.extent.end_line)
                self._add_or_note(source, block, has_margins, most_faults)
                if self.has_given_up:
                    return
        except InputError:
            if not self.faults:
                raise
            self.has_given_up = True  # and the first fault of the file is the one to report

    def _above_end(self, block: Block, end_line: int | None) -> Block:
        if end_line is None:
            return block
        row = block.first_row_from(end_line)
        if row < len(block) and block.lines[row] == end_line:
            self._row_at_end = block.part(row, row + 1)
        return block.part(0, row)

    def _add_or_note(
        self, source: AnySource, first: Block | RowError, has_margins: bool, most_faults: int
    ) -> None:
        """Add the block's sound rows, and note the faults of the others, from the top down."""
        pending = [first]
        while pending and not self.has_given_up:
            block = pending.pop()
            if isinstance(block, RowError):
                self.faults.append(block)
                self.has_given_up = len(self.faults) > most_faults
            elif len(block):
                try:
                    self._add(source, block, has_margins)
                except RowError as error:
                    fault = error.with_traceback(None)  # which would keep the cells alive
                    pending += reversed(_around(fault, block))

    def _add(self, source: AnySource, block: Block, has_margins: bool) -> None:
        """Add all the rows, or raise RowError and add none."""
        rows = source.split(block)
        needed = [deepcopy(one) for one in self.columns if self.roles.needs_values(one.name)]
        self._observe(needed, rows)
        refusals.refuse_bad_cells(needed, rows, block, self.roles, source)
        for column in needed:
            self.columns[column.position] = column
        self.counts += Counts(
            rows=len(rows.lines) if self.columns else 0,
            empty_rows=rows.empty_rows,
            text_bytes=block.size,
            spanning_rows=int((np.diff(block.lines) > 1).sum()),
        )
        if self.faults:
            return  # the file will be refused, and only its faults still matter
        self._observe([one for one in self.columns if not self.roles.needs_values(one.name)], rows)
        self.doubtful_line = self.doubtful_line or rows.doubtful_line
        if has_margins:
            self.margins.add(rows)
        else:
            self.margins.add_to_sums(rows)

    def _observe(self, columns: list[ColumnProfile], rows: Rows) -> None:
        for column in columns:
            observe(column, rows, self.options, self.roles)

    def suspect(self) -> Suspect | None:
        """The first row that seems to be no record, and that the options do not vouch for."""
        for suspect in self.margins.suspects() if not self.faults else ():
            is_total = suspect.sign in ("sum", "total")
            if not (is_total and self.options.keep_total_rows):
                return suspect
        return None

    def conclude(self, source: AnySource, tail: AnySource, header: list[str]) -> TableProfile:
        """The profile, once all rows were read. Raises InputError if some are no records.

        `tail` has the closing rows, and may spare reading those above them again.
        """
        if self.faults:
            search = refusals.Search(self.faults, self.counts.rows, not self.has_given_up)
            raise refusals.with_way_out(search, source, tail, self.options, self.roles)
        if any(last >= self.line for _, last in source.extent.left_out):
            raise InputError(
                f"--skip-line is past the end of {source.label}, line {self.line - 1}."
            )
        if suspect := self.suspect():
            raise refusals.no_record(suspect, tail, self.options)

        def is_kept(column: ColumnProfile) -> bool:
            has_cells = column.has_values or column.missing
            return bool(header[column.position] or has_cells or column.name in self.options.text)

        counts = self.counts
        return TableProfile(
            columns=list(filter(is_kept, self.columns)),
            rows=counts.rows,
            row_bytes=counts.text_bytes // max(counts.rows, 1) + 6 * len(self.names) + 1,
            skipped_lines=source.extent.skipped_lines,
            empty_rows=counts.empty_rows,
            warnings=self._warnings(source),
        )

    def _warnings(self, source: AnySource) -> list[str]:
        warnings = [
            f"{source.place(line)} looks like a record, but {flag} leaves it out. The option "
            "applies to every file."
            for flag, line in (
                ("--skip-first", self._record_skipped_first(source)),
                ("--skip-last", self._record_skipped_last(source)),
            )
            if line
        ]
        if self.counts.empty_rows and len(self.names) == 1 and self.options.empty_rows is None:
            warnings.append(
                f"{source.label} has one column, and its empty lines are skipped. If they are "
                "missing values, give --empty-rows keep."
            )
        if self.doubtful_line:
            warnings.append(
                f"{source.place(self.doubtful_line)} ends before a protected or dropped column, "
                "and one of its cells may be several that ran together. --pad-rows releases such "
                "cells as they are, so check that they hold no secret value."
            )
        return warnings

    def _record_skipped_first(self, source: AnySource) -> int | None:
        """The line of the last row that --skip-first leaves out, if that looks like a record."""
        if source.extent.labels_line is None:
            return None
        labels = source.starting_at(source.extent.labels_line)
        last = None
        for row in rows_from(labels, 0, self.options.skip_first or 0):
            last = row
        trial = FirstPass(self.names, self.options, self.roles)
        if last is None or not trial._accepts(source, last):
            return None
        needed = [one for one in trial.columns if self.roles.needs_values(one.name)]
        has_values = any(column.has_values for column in needed)
        is_record = has_values and not trial.margins.could_be_total_of(self.margins)
        return int(last.lines[0]) if is_record else None

    def _record_skipped_last(self, source: AnySource) -> int | None:
        """The line of the first row that --skip-last leaves out, if nothing speaks against it."""
        if self._row_at_end is None:
            return None
        line = int(self._row_at_end.lines[0])
        trial = deepcopy(self)
        if not trial._accepts(source, self._row_at_end):
            return None
        return None if any(one.line == line for one in trial.margins.suspects()) else line

    def _accepts(self, source: AnySource, row: Block) -> bool:
        try:
            self._add(source, row, has_margins=True)
        except InputError:
            return False
        return True


def _around(fault: RowError, block: Block) -> list[Block | RowError]:
    """The rows above the fault, the fault, and the rows below it.

    Those below are cut into growing parts, so that a further fault nearby costs little.
    """
    first, last = fault.lines
    borders = [block.first_row_from(last + 1)]
    while borders[-1] < len(block):
        borders.append(min(borders[-1] + 4 ** len(borders), len(block)))
    below = [block.part(start, stop) for start, stop in pairwise(borders)]
    return [block.above(first), fault, *below]
