"""Warnings. Each has a text for people, and a stable code for `--allow` and for programs.

Like an error, a warning holds no original value of a protected or dropped column.
"""

import enum
from collections.abc import Iterable, Sequence
from typing import Any

from msgspec import Struct


@enum.unique
class Kind(enum.Enum):
    """What a warning is about. Its name in lower case is its code, and so never changes."""

    # The release reveals more than its settings suggest.
    SMALL_K = "k is 1 or 2"
    REVEALING_STATISTIC = "The released statistic is, or gives away, an original value"
    SEPARATE_COLUMNS = "Columns have groups of their own, so their combination is not k-anonymous"
    CLOSE_VALUES = "Most released values are close to their originals"
    DOMINANT_WEIGHT = "One member has nearly all of a group's weight"
    RARE_VALUE = "A null or a kept value occurs fewer than k times"
    SORTED_ROWS = "The order of the rows follows a protected column"
    UNDONE_SHUFFLE = "Sorting by a column undoes the shuffle of an export"
    DUPLICATE_COLUMN = "A released column repeats a protected or dropped one"
    DERIVED_COLUMN = "Released columns give a protected one away"
    RELATED_COLUMN = "A released column rises or falls with a protected one, or often equals it"
    UNROUNDED_MEAN = "A weighted mean has digits enough to give its members away"
    DROPPED_STRATA = "Shared values show which rows had the same dropped stratum"
    UNCHECKED_COLUMN = "A dropped column was too large to look for copies of it"
    JOB_FILE_OVERRIDDEN = "A flag lifts the job file's protection from a column"

    # The protected values are not what one might expect.
    NOTHING_TO_PROTECT = "A column has no value that joins a group"
    SUPPRESSED_STRATA = "Small strata are released as null"
    LOST_DIGITS = "Values beyond 2^53 are rounded"
    RELEASED_AS_KEPT = "A group's value equals a kept value"
    KEPT_VALUE_ABSENT = "A value of `--keep` never occurs"
    MISSING_CODES = "Missing codes are taken for real values"
    WRONG_TOTAL = "A total is not the sum of its components"

    # The input is read otherwise than one might expect.
    SKIPPED_FILES = "Files or folders of the input are not read"
    TABLE_LOG = "The input may include rows that a table's log has deleted"
    UNFINISHED_INPUT = "The job that writes the input has not committed all its files"
    UNVERSIONED_INPUT = "The store cannot tell whether a file has changed"
    ABSENT_COLUMN = "Some files lack a column"
    FILE_CONTENTS = "Part of a file is left out or read in a particular way"
    COLUMN_TYPE = "A column's type or spelling is in doubt"

    # The release or the export lacks something of the input.
    DROPPED_COLUMN = "An index or a bounding box is left out, as it gives originals away"
    LOST_METADATA = "Metadata or labels are left out"
    CHANGED_TYPE = "A column has another type than in the input"
    CHANGED_LEVELS = "A category's levels differ from the input's"
    NULL_PARTITION = "A folder holds the rows whose key is null"
    OUTPUT_NAME = "OUTPUT is named like a file"
    EXPORT_FORMAT = "The format of an export cannot hold a column as it is"


class Notice(Struct, frozen=True):
    kind: Kind
    text: str
    names_file: bool = False  # the report holds no path, so it leaves such a warning out

    @property
    def code(self) -> str:
        return self.kind.name.lower()


def listed(names: Sequence[str]) -> str:
    """Such as 'a', 'b' and 'c'."""
    quoted = list(map(repr, names))
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


def warning_fields(notices: Iterable[Notice]) -> dict[str, Any]:
    """The two fields in which a result lists its warnings."""
    listed = list(notices)
    return {
        "warnings": [notice.text for notice in listed],
        "warning_codes": [notice.code for notice in listed],
    }
