"""Every measure, declared once. The summary, `sweep`, the terminal, limits and the report use this.

A new measure is an entry here, and a field of its name in `results.ColumnMeasures` or
`results.TableMeasures`. Each is a fraction, of which less is better.

The command line reads this file, so it imports no heavy library.
"""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from microagg_dist.solver.sums import Sums

Of = Literal["column", "table"]
LEAST_SUBGROUP = 30  # records
SAMPLED_RECORDS = 10_000  # that are searched for, at most


class Tally(NamedTuple):
    """What every job adds up for a protected column."""

    sums: "Sums"
    suppressed: int

    def share(self, rows: int) -> float:
        return rows / max(self.sums.rows, 1)


def as_share(share: float) -> str:
    """A share that is not quite none or all is not rounded to that."""
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{share:.1%}"


def as_percent(fraction: float) -> str:
    """Three digits, however small."""
    return f"{Decimal(f'{100 * fraction:.3g}'):f}%" if fraction < 1 else f"{fraction:,.0%}"


def as_shift(fraction: float) -> str:
    return "<0.001%" if 0 < fraction < 1e-5 else as_percent(fraction)


def told_apart(value: float, limit: float) -> tuple[str, str]:
    """Both as percentages. The value has as many digits as tell its side of the limit."""
    bound = float(f"{100 * limit:.12g}")
    for digits in range(3, 13):
        shown = float(f"{100 * value:.{digits}g}")
        is_rounded_to_all = shown == 100 and value < 1
        if (shown > bound) == (value > limit) and not is_rounded_to_all:
            break
    return f"{shown:.12g}%", f"{bound:.12g}%"


@dataclass(frozen=True)
class Measure:
    name: str  # of its field in a result, and in `--limit`
    of: Of
    title: str  # short enough to head a table's column
    meaning: str  # with what it assumes
    _: KW_ONLY
    is_risk: bool  # and not a loss of information
    from_tally: Callable[[Tally], float] | None = None  # without it, it takes a pass of its own
    notation: Callable[[float], str] = as_share
    for_dates: bool = True  # a date's zero is arbitrary, so no relative change of one has a meaning
    hidden_at_zero: bool = False  # in tables, as it is zero for most jobs

    @property
    def on_request(self) -> bool:
        """Whether it is computed only for `--known`, `--compare-by`, `--report` or a limit."""
        return self.from_tally is None

    def value(self, result: object) -> float | None:
        """Its figure in a summary, or in a summary's column, or in a point of a sweep."""
        figure: float | None = getattr(result, self.name)
        return figure

    def show(self, figure: float | None) -> str:
        return "-" if figure is None else self.notation(figure)


def relative_change(change: float | Fraction, original: float | Fraction) -> float:
    """Without its sign. Any change from zero counts as 100%."""
    return abs(float(change / original)) if original else float(change != 0)


def _share_within(name: str, title: str, parts: int) -> Measure:
    return Measure(
        name,
        "column",
        f"within {title}",
        f"The share of protected values that are released within {title} of the original. It "
        "assumes a reader who has found a record's row.",
        is_risk=True,
        from_tally=lambda tally: tally.share(tally.sums.within(parts)),
        for_dates=False,
    )


_ENTRIES = [
    Measure(
        "information_loss",
        "column",
        "SSE/SST",
        "The squared errors of the protected values, over their squared deviations from the mean. "
        "Large values dominate it.",
        is_risk=False,
        from_tally=lambda tally: float(tally.sums.sse / tally.sums.sst) if tally.sums.sst else 0.0,
        notation=as_percent,
    ),
    Measure(
        "share_unchanged",
        "column",
        "unchanged",
        "The share of protected values that are released exactly. Kept values are not counted.",
        is_risk=True,
        from_tally=lambda tally: tally.share(tally.sums.unchanged),
    ),
    _share_within("share_within_0_1pct", "0.1%", 1000),
    _share_within("share_within_1pct", "1%", 100),
    _share_within("share_within_5pct", "5%", 20),
    Measure(
        "share_suppressed",
        "column",
        "suppressed",
        "The share of the values to protect that are released as null.",
        is_risk=False,
        from_tally=lambda tally: tally.suppressed / max(tally.sums.rows + tally.suppressed, 1),
        hidden_at_zero=True,
    ),
    Measure(
        "total_shift",
        "column",
        "total shift",
        "The relative change of the column's weighted total. A suppressed value is lost to it.",
        is_risk=False,
        from_tally=lambda tally: relative_change(tally.sums.change, tally.sums.total),
        notation=as_shift,
        for_dates=False,
        hidden_at_zero=True,
    ),
    Measure(
        "quantile_shift",
        "column",
        "decile shift",
        "The largest relative change among the column's nine deciles.",
        is_risk=False,
        notation=as_shift,
        for_dates=False,
    ),
    Measure(
        "mean_shift",
        "column",
        "mean shift",
        "The largest relative change of the column's mean in a subgroup of --compare-by that has "
        f"{LEAST_SUBGROUP} records or more.",
        is_risk=False,
        notation=as_shift,
        for_dates=False,
    ),
    Measure(
        "share_unique",
        "table",
        "unique",
        "The share of records whose released values in the known columns no other record has.",
        is_risk=True,
    ),
    Measure(
        "share_linked",
        "table",
        "linked",
        "The share of records that an outsider finds by picking the nearest row. It assumes that "
        "the outsider has their exact originals in the known columns, and nothing else.",
        is_risk=True,
    ),
]
MEASURES = {measure.name: measure for measure in _ENTRIES}


def measures_of(of: Of) -> list[Measure]:
    return [measure for measure in MEASURES.values() if measure.of == of]


def worth_showing(of: Of, results: Iterable[object]) -> list[Measure]:
    """The measures that get a column in a table of these results."""
    listed = list(results)

    def has_figure(measure: Measure) -> bool:
        figures = [measure.value(result) for result in listed]
        return any(figures) or (0 in figures and not measure.hidden_at_zero)

    return list(filter(has_figure, measures_of(of)))
