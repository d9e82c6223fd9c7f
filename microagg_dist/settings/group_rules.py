"""The rules that a group must meet besides its size, each as one object.

A new rule is a field of `Rule`, a class in `GROUP_RULES` here, its test in `solver/rules.py`, and
its independent check in `verification/group_rules.py`. The parser, the planner, the warnings and
the report know a rule only through this class.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from microagg_dist.errors import InputError


class ColumnType(NamedTuple):
    """What a rule may need to know of its column."""

    name: str
    is_date: bool
    difference: Callable[[str], float]  # reads one between two values, in the solver's unit


@dataclass(frozen=True)
class GroupRule(ABC):
    """As text, it is its flag with its value."""

    value: str

    key: ClassVar[str]  # its field of `Rule`, and its name in the solver's `RULES`
    least_records: ClassVar[int]  # that a group has under it, whatever k is
    works_jointly: ClassVar[bool]  # the originals meet it wherever the joint groups' means do
    # It looks at single values, so the rows are sorted, and the search holds them in memory.
    needs_rows: ClassVar[bool]
    fault: ClassVar[str]  # what a stratum has that cannot meet it, before "for" and the flag
    way_out: ClassVar[str]

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")

    def __str__(self) -> str:
        return f"{self.flag} {self.value}"

    @property
    @abstractmethod
    def promise(self) -> str:
        """A sentence for the report."""

    @abstractmethod
    def for_solver(self, column: ColumnType) -> dict[str, float]:
        """Its fields of the solver's `Rules`. Raises InputError if it does not suit the column."""

    @abstractmethod
    def check_least(self, least: float, subject: str) -> None:
        """Raise InputError if it is not defined for a column whose least value is this."""


class MinSpread(GroupRule):
    key = "min_spread"
    least_records = 2
    works_jointly = True
    needs_rows = False
    fault = "values too close together"
    way_out = "lower the spread"

    @property
    def promise(self) -> str:
        share = " of the larger magnitude" if self.value.endswith("%") else ""
        spread = self.value + share
        return f"In each group, the greatest and the least value differ by at least {spread}."

    def for_solver(self, column: ColumnType) -> dict[str, float]:
        if not self.value.endswith("%"):
            return {"spread": column.difference(self.value)}
        _refuse_dates(column)
        return {"spread_percent": float(self.value[:-1])}

    def check_least(self, least: float, subject: str) -> None:
        """Any values can have a spread."""


class PPercent(GroupRule):
    key = "p_percent"
    least_records = 3
    works_jointly = False
    needs_rows = True
    fault = "a value too dominant"
    way_out = "lower the percentage"

    @property
    def promise(self) -> str:
        return (
            f"Each group's total, less its two largest values, is at least {self.value}% of its "
            "largest value."
        )

    def for_solver(self, column: ColumnType) -> dict[str, float]:
        _refuse_dates(column)
        return {"p_percent": float(self.value)}

    def check_least(self, least: float, subject: str) -> None:
        if least < 0:
            raise InputError(
                f"{subject} has a negative value, for which the p% rule is not defined. Use "
                "--min-spread instead, which lets one member dominate a group; or give --above 0, "
                "which publishes the values up to zero as they are."
            )


GROUP_RULES = (MinSpread, PPercent)


def _refuse_dates(column: ColumnType) -> None:
    if column.is_date:
        raise InputError(
            f"A percentage of a date means nothing, and column {column.name!r} holds dates. "
            "Give a duration instead, such as --min-spread 30d."
        )
