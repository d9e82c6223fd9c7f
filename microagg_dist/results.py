"""What a job reports when it ends."""

from typing import Any, Literal

import msgspec
from msgspec import Struct


class _Report(Struct, frozen=True, kw_only=True):
    def to_dict(self) -> dict[str, Any]:
        """The same as plain dicts and lists, as `--json` prints it."""
        plain: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self))
        return plain


class ColumnMeasures(_Report, frozen=True, kw_only=True):
    """The measures of one protected column, as fractions; `measures/table.py` defines them.

    One is None where it was not computed, or if it is relative and the column holds dates.
    With `unit`, every figure counts a unit once.
    """

    information_loss: float | None = None
    share_unchanged: float | None = None
    share_within_0_1pct: float | None = None
    share_within_1pct: float | None = None
    share_within_5pct: float | None = None
    share_suppressed: float | None = None
    total_shift: float | None = None
    quantile_shift: float | None = None
    mean_shift: float | None = None


class TableMeasures(_Report, frozen=True, kw_only=True):
    """The measures of the whole table, for an outsider who knows the columns in `known`."""

    known: list[str] | None = None
    share_unique: float | None = None
    share_linked: float | None = None


class ColumnSummary(ColumnMeasures, frozen=True, kw_only=True):
    """One protected column. The figures are None where nothing was computed.

    `sse` compares the released values with the originals, after any rounding. Both it and `sst`
    are weighted if weights were given, and cover the protected rows alone.
    """

    protected_rows: int | None = None
    suppressed_rows: int | None = None
    groups: int | None = None
    smallest_group: int | None = None
    largest_group: int | None = None
    sse: float | None = None
    sst: float | None = None


class PlanSummary(_Report, frozen=True, kw_only=True):
    """How a job is divided, and upper estimates of the room that it takes."""

    files: int
    chunk_rows: int
    threads: int
    tasks: int
    memory_budget_bytes: int
    memory_bytes: int
    scratch_bytes: int
    ways: dict[str, str] = {}  # for each protected column: "cells" or "sort"


class Limit(_Report, frozen=True, kw_only=True):
    """A limit beside its figure, both as fractions. One that cannot be measured does not hold."""

    measure: str
    column: str | None  # None for a measure of the table
    limit: float
    value: float | None
    holds: bool


class Summary(TableMeasures, frozen=True, kw_only=True):
    """The outcome of `run`. `detected` says how CSV input was read.

    Of the release's bytes, `copied_bytes` are column chunks that were copied as they were, and
    `encoded_bytes` are all the others.
    """

    rows: int
    seconds: float = 0.0
    stages: dict[str, float] = {}
    reused_tasks: int = 0
    reswept_rows: int = 0
    copied_bytes: int = 0
    encoded_bytes: int = 0
    up_to_date: bool = False
    dry_run: bool = False
    warnings: list[str] = []
    warning_codes: list[str] = []  # one for each warning
    columns: dict[str, ColumnSummary] = {}
    joint_information_loss: float | None = None
    series: str | None = None  # with noise: the fingerprint of the secret and the noise settings
    limits: list[Limit] = []
    broken_limits: list[str] = []  # a sentence for each reason to refuse the release
    checks: list[str] = []  # those that `verify` passed before publishing
    plan: PlanSummary | None = None
    detected: dict[str, Any] | None = None


class SweepPoint(ColumnMeasures, frozen=True, kw_only=True):
    """One column at one k, spread and noise, with the figures of a `ColumnSummary`.

    `gain` is the SSE of groups of exactly k, divided by `sse`. It is None under a rule that such
    groups do not meet. Their SSE, `fixed_sse`, is None with noise or a joint spread.
    """

    k: int
    protected_rows: int
    suppressed_rows: int
    groups: int
    sse: float
    sst: float
    information_loss: float
    fixed_sse: float | None
    gain: float | None
    min_spread: str | None = None
    noise: str | None = None


class Trial(TableMeasures, frozen=True, kw_only=True):
    """One choice of settings in `sweep` or `tune`, with the figures of the whole table.

    `information_loss` is the mean of the columns'. `passes` is None without limits. `refused` says
    why `tune` could not make a release with these settings, which then have no figures.
    """

    k: int
    min_spread: str | None = None
    noise: str | None = None
    joint: str | None = None
    information_loss: float | None = None
    columns: dict[str, ColumnSummary] = {}
    limits: list[Limit] = []
    passes: bool | None = None
    refused: str | None = None


class TuneSummary(Summary, frozen=True, kw_only=True):
    """The outcome of `tune`: the summary that `run` would give with the `best` of the `trials`.

    `settings` are that job's, as keywords for `run`. `job_file` is where they were written.
    """

    trials: list[Trial]
    best: Trial
    settings: dict[str, Any]
    notes: list[str] = []
    job_file: str | None = None


class SweepSummary(_Report, frozen=True, kw_only=True):
    """The outcome of `microagg sweep`: for each column, one point per choice."""

    rows: int
    seconds: float = 0.0
    stages: dict[str, float] = {}
    warnings: list[str] = []
    warning_codes: list[str] = []  # one for each warning
    columns: dict[str, list[SweepPoint]] = {}
    known: list[str] | None = None
    trials: list[Trial] = []  # in the order of each column's points
    detected: dict[str, Any] | None = None


Role = Literal["identifier", "amount", "category", "weight"]


class InspectedColumn(_Report, frozen=True, kw_only=True):
    """One column in a sample. `role` is a guess, and None if the sample tells nothing.

    `given_away_by` names the columns that would reveal it, and `relations` says how.
    """

    type: str
    role: Role | None
    reason: str  # for the guess
    share_missing: float | None = None
    share_zero: float | None = None
    missing_codes: list[str] = []  # likely ones, as `keep` takes them
    given_away_by: list[str] = []
    relations: list[str] = []


class Inspection(_Report, frozen=True, kw_only=True):
    """The outcome of `inspect`. Its figures are of `sampled_rows` of the input's `rows`."""

    rows: int
    sampled_rows: int
    seconds: float = 0.0
    warnings: list[str] = []
    warning_codes: list[str] = []  # one for each warning
    columns: dict[str, InspectedColumn] = {}
    job_file: str | None = None
    detected: dict[str, Any] | None = None


class Verification(_Report, frozen=True, kw_only=True):
    """The outcome of a `verify` that found nothing wrong. `notes` says what it could not check."""

    ok: bool = True
    rows: int
    files: int
    checks: list[str]
    notes: list[str] = []
    seconds: float = 0.0


class ExportSummary(_Report, frozen=True, kw_only=True):
    """The outcome of `export`. `format` is csv, tsv, parquet, stata or spss."""

    file: str
    format: str
    rows: int
    columns: int
    file_bytes: int
    shuffled: bool
    seconds: float = 0.0
    warnings: list[str] = []
    warning_codes: list[str] = []  # one for each warning
