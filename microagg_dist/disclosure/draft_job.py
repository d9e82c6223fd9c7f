"""The job file that `inspect` drafts: every column is protected, dropped or passed through."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from microagg_dist.disclosure.inspection import Described
from microagg_dist.readers.column_names import secret_behind

HEADING = (
    "A draft by microagg inspect. The roles are guesses from a sample: check every line.",
    "  microagg run INPUT OUTPUT --config THIS_FILE",
    "A column that this file does not name stops the run.",
    'If an amount is a sum of others, move it from its table to one called [totals]: t = "a+b".',
)
_MOST_RELATIONS = 3  # in one comment


class Draft(NamedTuple):
    job: dict[str, Any]
    comments: dict[tuple[str, ...], str]


def draft_job(columns: Mapping[str, Described]) -> Draft:
    amounts = {name: one for name, one in columns.items() if one.column.role == "amount"}
    dropped = _dropped(columns, list(amounts))
    passed = [name for name in columns if name not in amounts and name not in dropped]
    job = {
        "k": 5,
        "by": [],
        "small_strata": "suppress",
        "drop": list(dropped),
        "pass_through": passed,
        "columns": {name: _own_settings(one) for name, one in amounts.items()},
    }
    comments: dict[tuple[str, ...], str] = {
        ("k",): "the least number of records that share a released value",
        ("by",): "name a category here to keep the totals of each of its values",
        ("small_strata",): "values that can form no group are released as null",
    }
    comments |= {("drop", name): reason for name, reason in dropped.items()}
    comments |= {("pass_through", name): _passed(name, columns[name]) for name in passed}
    for name, one in amounts.items():
        relations = one.column.relations[:_MOST_RELATIONS]
        comments["columns", name] = "; ".join([f"an amount? {one.column.reason}", *relations])
        comments["columns", name, "keep"] = "published as they are, and not averaged"
    if not amounts:
        comments["columns",] = "no column looks like an amount: name one here, as in wage = {}"
    return Draft(job, comments)


def _dropped(columns: Mapping[str, Described], amounts: list[str]) -> dict[str, str]:
    """Each column to drop, and why."""
    reasons = {}
    for name, one in columns.items():
        if one.column.role is None:
            reasons[name] = one.column.reason
        elif one.column.role == "identifier":
            reasons[name] = f"an identifier? {one.column.reason}"
    secret = (*amounts, *reasons)
    for name in secret:
        for other in columns[name].column.given_away_by:
            if other not in amounts:
                reasons.setdefault(other, f"it gives {name!r} away")
    secret = (*amounts, *reasons)
    for name in columns:
        if name not in secret and (behind := secret_behind(name, secret)):
            reasons[name] = f"it is named like {behind!r}"
    return {name: reasons[name] for name in columns if name in reasons}


def _passed(name: str, described: Described) -> str:
    column = described.column
    if column.role == "weight":
        return f"a weight? published as it is; to use it, add weight = {name!r} and digits = 4"
    return f"a category? {column.reason}; published as it is"


def _own_settings(described: Described) -> dict[str, Any]:
    codes = described.column.missing_codes
    kept = dict.fromkeys(["0", *codes] if described.has_zeros else codes)
    settings: dict[str, Any] = {"min_spread": described.spread} if described.spread else {}
    if kept:
        settings["keep"] = [int(text) if text.lstrip("-").isdigit() else text for text in kept]
    return settings
