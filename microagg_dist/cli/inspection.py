"""What `inspect` found, as a table."""

from collections.abc import Iterator

from microagg_dist.measures.table import as_percent
from microagg_dist.results import Inspection

_HEADER = ("column", "type", "missing", "zero", "role (a guess)", "likely codes", "given away by")
_FIGURES = ("missing", "zero")
_MOST_NAMES = 4


def inspection_lines(found: Inspection) -> Iterator[str]:
    if found.sampled_rows == found.rows:
        yield f"The sample is all {found.rows:,} rows. Roles and codes are guesses."
    else:
        yield (
            f"From a sample of {found.sampled_rows:,} of the {found.rows:,} rows. Roles and codes "
            "are guesses."
        )
    rows = [
        (
            name,
            column.type,
            _share(column.share_missing),
            _share(column.share_zero),
            column.role or "-",
            _some(column.missing_codes),
            _some(column.given_away_by),
        )
        for name, column in found.columns.items()
    ]
    widths = [max(map(len, cells)) for cells in zip(_HEADER, *rows, strict=True)]
    aligns = [str.rjust if title in _FIGURES else str.ljust for title in _HEADER]
    for row in (_HEADER, *rows):
        cells = (align(cell, width) for align, cell, width in zip(aligns, row, widths, strict=True))
        yield "  ".join(cells).rstrip()
    relations = [text for column in found.columns.values() for text in column.relations]
    if relations:
        yield "In the sample:"
        yield from (f"  {text}" for text in dict.fromkeys(relations))
    if found.job_file:
        yield f"Drafted the job file {found.job_file}. Check every line before you run it."


def _share(share: float | None) -> str:
    return "-" if share is None else as_percent(share)


def _some(texts: list[str]) -> str:
    more = f" and {len(texts) - _MOST_NAMES} more" if len(texts) > _MOST_NAMES else ""
    return ", ".join(texts[:_MOST_NAMES]) + more
