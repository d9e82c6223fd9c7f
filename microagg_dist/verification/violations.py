"""What the tasks find wrong, as counts, and the sentences that say it without any data."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from microagg_dist.columns.arrays import Flags
from microagg_dist.release.record import ReleaseRecord

# `Violations.sentences` fills the fields. A rule on groups has its sentence beside its check.
CHANGED = "{subject} differs from the original in at least {rows}{where}."
MISPLACED = "The partitions do not hold the original's rows, in a run of {rows}{where}."
MISSING_CHANGED = "{subject} does not keep the original's null or NaN in {rows}{where}."
ALONE_CHANGED = "{subject} changes a value that should be left alone in {rows}{where}."
LOST = "{subject} lacks a released value in {rows}{where}."
RARE = "{subject} has {values} shared by fewer than k rows of a stratum."
RARE_JOINT = "{subject} have {combinations} shared by fewer than k rows of a stratum."
WRONG_STATISTIC = "{subject} has {values} that the group's statistic does not give."
WRONG_TOTAL = "{subject} does not keep the original's total."
OVER_SUPPRESSED = "{subject}: rows are suppressed in {strata} with k rows or more."
UNDER_SUPPRESSED = "{subject}: rows are released in {strata} with fewer than k rows."
SUPPRESSED_ALLOWED = "{subject}: rows are suppressed in {strata} where a group could be formed."
RELEASED_UNALLOWED = "{subject}: rows are released in {strata} where no group is allowed."
CROSSED = "{subject} is released on the other side of a --border in {rows}{where}."
FAR = "{subject} has {values} further from the group's mean than --noise allows."
UNIT_DIFFERS = "{subject}: the rows of {units} differ, though a unit is one record."
SEVERAL = "{subject} has more than the one group of --method single in {strata}."
SEVERAL_IN_TAIL = "{subject} has {values} in a tail besides the one of --method single."
RARE_IN_TAIL = "{subject} has {values} in a tail by rank shared by fewer than k records."
OUTSIDE_TAIL = "{subject} changes a value outside its tails by rank in at least {rows}."
NOT_NEAREST = "{subject} does not have the nearest group's value in at least {rows} of weight zero."
UNROUNDED = "{subject} is not rounded as --digits or --decimals asks in {rows}{where}."
WRONG_SUM = "{subject} is not the sum of its released components in {rows}{where}."


class Violation(NamedTuple):
    sentence: str
    columns: tuple[str, ...]
    amount: int
    file: str | None = None


class Violations:
    """Adds up the violations of each kind, and remembers the first file that had any."""

    def __init__(self) -> None:
        self.file: str | None = None  # that is being read
        self._found: dict[tuple[str, tuple[str, ...]], Violation] = {}

    def flag(self, sentence: str, columns: Sequence[str], wrong: Flags) -> None:
        self.add([Violation(sentence, tuple(columns), int(np.count_nonzero(wrong)), self.file)])

    def add(self, violations: Iterable[Violation]) -> None:
        for violation in violations:
            if violation.amount:
                known = self._found.get(violation[:2], violation._replace(amount=0))
                self._found[violation[:2]] = known._replace(amount=known.amount + violation.amount)

    def found(self) -> list[Violation]:
        return list(self._found.values())

    def sentences(self) -> list[str]:
        return [
            sentence.format(
                subject=subject(columns),
                rows=counted(amount, "row"),
                values=counted(amount, "released value"),
                combinations=counted(amount, "released combination"),
                units=counted(amount, "unit"),
                strata=counted(amount, "stratum", "strata"),
                where="" if file is None else f", first in {file}",
            )
            for sentence, columns, amount, file in self.found()
        ]


def subject(columns: Sequence[str]) -> str:
    return ("Column " if len(columns) == 1 else "Columns ") + listed(columns)


def listed(columns: Iterable[str]) -> str:
    return ", ".join(map(repr, columns))


def counted(amount: int, one: str, many: str | None = None) -> str:
    return f"{amount:,} {one if amount == 1 else many or one + 's'}"


def without_labels(text: str, record: ReleaseRecord | None) -> str:
    """The text with `region=*` for each folder of a stratum, a unit or a dropped column.

    Without a record, that is done for any folder.
    """
    rules = record.columns if record else ()
    keys = [name for rule in rules for name in (*rule.by, *rule.unit, *rule.noise_key)]
    for name in [*record.dropped, *keys] if record else [""]:
        key = "".join(f"(?:{re.escape(letter)}|%{letter.encode().hex('%')})" for letter in name)
        text = re.sub(rf"({key})=(?:[^/]*(?=/)|\S*)", r"\1=*", text, flags=re.IGNORECASE)
    return text
