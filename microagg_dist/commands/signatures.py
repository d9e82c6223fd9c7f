"""The public functions, with each setting spelt out for editors.

Each imports its command on the first call, as the libraries behind it take a while to load.
`python jobs/generate.py` writes this file from the commands and the settings. Do not edit it.
"""

from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Literal, Never, TypedDict

from microagg_dist.commands.call import Input, Path
from microagg_dist.results import (
    ExportSummary,
    Inspection,
    Summary,
    SweepSummary,
    TuneSummary,
    Verification,
)

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Value = float | Decimal | str | date | timedelta


class ColumnSettings(TypedDict, total=False):
    """What one column can set for itself. None lifts a setting that the others share."""

    k: int | None
    by: str | Iterable[str] | None
    small_strata: Literal["error", "suppress"] | None
    weight: str | None
    keep: Value | Iterable[Value] | None
    above: Value | None
    below: Value | None
    statistic: Literal["mean", "median", "midrange", "max", "min"] | None
    method: Literal["optimal", "fixed", "single"] | None
    decimals: int | None
    keep_type: bool | None
    min_spread: Value | None
    p_percent: float | str | None
    unit: str | Iterable[str] | None
    digits: int | None
    border: Value | Iterable[Value] | None
    noise: str | None
    noise_key: str | Iterable[str] | None
    block: str | None
    limits: Mapping[str, str | float] | None


Columns = str | Mapping[str, ColumnSettings | None] | Iterable[str | Mapping[str, Any]]


def inspect(
    input: Input,
    *,
    write: Path | None = None,
    overwrite: bool = False,
    sheet: str | None = None,
    format: Literal["parquet", "csv", "stata", "spss", "sas", "excel", "delta", "iceberg"]
    | None = None,
    table_version: int | None = None,
    where: Mapping[str, Value] | None = None,
    separator: str | None = None,
    quote: str | None = None,
    encoding: str | None = None,
    line_end: Literal["lf", "crlf", "cr"] | None = None,
    quoted_newlines: bool | None = None,
    skip_rows: int | None = None,
    empty_rows: Literal["skip", "keep"] | None = None,
    decimal_mark: Literal[".", ","] | None = None,
    thousands: str | None = None,
    currency: str | None = None,
    missing: str | Iterable[str] | None = None,
    date_format: str | None = None,
    text: str | Iterable[str] | None = None,
    also_missing: str | Iterable[str] | None = None,
    skip_last: int | None = None,
    keep_total_rows: bool | None = None,
    skip_first: int | None = None,
    skip_line: int | str | Iterable[int | str] | None = None,
    skip_repeated_headers: bool | None = None,
    names: str | Iterable[str] | None = None,
    column_name: str | Iterable[str] | None = None,
    row_names: bool | None = None,
    pad_rows: bool | None = None,
    backslash_escapes: bool | None = None,
    allow_stray_bytes: bool | None = None,
    assume_utc: bool | None = None,
    mixed_files: bool | None = None,
    memory: str | float | None = None,
    workers: int | None = None,
    chunk_rows: int | None = None,
    work_dir: Path | None = None,
    scheduler: Path | None = None,
    scheduler_file: Path | None = None,
    retry_for: str | float | timedelta | None = None,
    storage_options: dict[str, Any] | None = None,
    input_storage_options: dict[str, Any] | None = None,
    output_storage_options: dict[str, Any] | None = None,
    work_storage_options: dict[str, Any] | None = None,
    json: bool | None = None,
    quiet: bool | None = None,
    **unknown: Never,
) -> Inspection:
    """Describe each column of `input` from a sample, and guess its role. No release is written.

    `input` is as for `run`. `write` names a job file to draft, which `overwrite` may replace:

        for name, column in inspect("survey.dta", write="job.toml").columns.items():
            print(name, column.role, column.given_away_by)

    Raises InputError if the input or the settings are wrong, and RunError if reading fails.

    Reading the input (detected unless given):
        sheet: Excel: the sheet's name.
        format: The input's format.
        table_version: Read this version of a Delta table, or this snapshot of an Iceberg table.
            Default: the current one; for verify, the release's.
        where: Read only the rows with this value.
        separator: CSV: the field separator, or tab.
        quote: CSV: the quote character, or none.
        encoding: The encoding of text, such as utf-8 or windows-1252.
        line_end: CSV: what ends a line.
        quoted_newlines: CSV: whether cells hold line breaks.
        skip_rows: CSV, Excel: the number of lines above the header.
        empty_rows: CSV, Excel: pass over empty rows, or read them as nulls.
        decimal_mark: CSV, Excel: the decimal mark.
        thousands: CSV, Excel: the thousands separator, or none.
        currency: CSV, Excel: the currency sign beside amounts.
        missing: CSV, Excel: a missing code, in place of the usual ones.
        date_format: CSV, Excel: such as %d/%m/%Y.
        text: CSV, Excel: keep this column as text.
        also_missing: CSV, Excel: one more missing code among numbers and dates.
        skip_last: CSV, Excel: leave out this many closing rows, such as a total or a note.
        keep_total_rows: CSV, Excel: rows that look like totals are records.
        skip_first: CSV, Excel: leave out this many rows below the header, such as labels.
        skip_line: CSV, Excel: leave out line N, or lines N-M.
        skip_repeated_headers: CSV, Excel: leave out the rows that repeat the header.
        names: CSV, Excel: the columns' names, if there is no header.
        column_name: CSV, Excel: give the Nth column this name.
        row_names: CSV: whether the header lacks a cell for the first column.
        pad_rows: CSV: fill up short rows with empty cells.
        backslash_escapes: CSV: a quote inside a quoted cell follows a backslash.
        allow_stray_bytes: CSV: read bytes that do not fit the encoding as Windows-1252.
        assume_utc: CSV, Excel: times without a zone, among times with one, are UTC.
        mixed_files: CSV, Excel: each file spells numbers and dates in its own way.

    Memory, cores and clusters:
        memory: The peak memory of one process, such as 1GB. Default: half the machine's.
        workers: The number of local threads. Default: the usable cores.
        chunk_rows: The rows that one task takes. Default: what fits in memory.
        work_dir: Where scratch files go. They hold original values.
        scheduler: Run on the Dask cluster at this address.
        scheduler_file: Run on the Dask cluster that this file names.

    Remote storage:
        retry_for: How long a failing request to a URL is tried again, such as 10m. Default: five
            tries.
        storage_options: An fsspec option for every URL.
        input_storage_options: An fsspec option for the input only.
        output_storage_options: An fsspec option for the output only.
        work_storage_options: An fsspec option for the work folder only.

    What is shown:
        json: Print the summary as one JSON object.
        quiet: Show no progress.
    """
    arguments = _arguments(locals())
    from microagg_dist.commands import inspect as command

    return command.inspect(**arguments)


def run(
    input: Input | None = None,
    output: Path | None = None,
    *,
    columns: Columns | None = None,
    keep: Value | Iterable[Value] | None = None,
    above: Value | None = None,
    below: Value | None = None,
    totals: Mapping[str, str] | None = None,
    drop: str | Iterable[str] | None = None,
    pass_through: str | Iterable[str] | None = None,
    drop_others: bool | None = None,
    k: int | None = None,
    by: str | Iterable[str] | None = None,
    small_strata: Literal["error", "suppress"] | None = None,
    weight: str | None = None,
    method: Literal["optimal", "fixed", "single"] | None = None,
    min_spread: Value | None = None,
    p_percent: float | str | None = None,
    unit: str | Iterable[str] | None = None,
    border: Value | Iterable[Value] | None = None,
    joint: Literal["zsum", "pca", "path"] | None = None,
    statistic: Literal["mean", "median", "midrange", "max", "min"] | None = None,
    decimals: int | None = None,
    keep_type: bool | None = None,
    digits: int | None = None,
    noise: str | None = None,
    noise_key: str | Iterable[str] | None = None,
    secret_file: Path | None = None,
    series: str | None = None,
    known: str | Iterable[str] | None = None,
    compare_by: str | Iterable[str] | None = None,
    partition_by: str | Iterable[str] | None = None,
    compression: Literal["snappy", "zstd", "gzip", "lz4", "none"] | None = None,
    keep_metadata: bool | None = None,
    overwrite: bool | None = None,
    rebuild: bool | None = None,
    dry_run: bool | None = None,
    limits: Mapping[str, str | float] | None = None,
    strict: bool | None = None,
    allow: str | Iterable[str] | None = None,
    verify: bool | None = None,
    audit: Path | None = None,
    config: Path | None = None,
    var: Mapping[str, object] | None = None,
    sheet: str | None = None,
    format: Literal["parquet", "csv", "stata", "spss", "sas", "excel", "delta", "iceberg"]
    | None = None,
    table_version: int | None = None,
    where: Mapping[str, Value] | None = None,
    separator: str | None = None,
    quote: str | None = None,
    encoding: str | None = None,
    line_end: Literal["lf", "crlf", "cr"] | None = None,
    quoted_newlines: bool | None = None,
    skip_rows: int | None = None,
    empty_rows: Literal["skip", "keep"] | None = None,
    decimal_mark: Literal[".", ","] | None = None,
    thousands: str | None = None,
    currency: str | None = None,
    missing: str | Iterable[str] | None = None,
    date_format: str | None = None,
    text: str | Iterable[str] | None = None,
    also_missing: str | Iterable[str] | None = None,
    skip_last: int | None = None,
    keep_total_rows: bool | None = None,
    skip_first: int | None = None,
    skip_line: int | str | Iterable[int | str] | None = None,
    skip_repeated_headers: bool | None = None,
    names: str | Iterable[str] | None = None,
    column_name: str | Iterable[str] | None = None,
    row_names: bool | None = None,
    pad_rows: bool | None = None,
    backslash_escapes: bool | None = None,
    allow_stray_bytes: bool | None = None,
    assume_utc: bool | None = None,
    mixed_files: bool | None = None,
    memory: str | float | None = None,
    workers: int | None = None,
    chunk_rows: int | None = None,
    work_dir: Path | None = None,
    scheduler: Path | None = None,
    scheduler_file: Path | None = None,
    retry_for: str | float | timedelta | None = None,
    storage_options: dict[str, Any] | None = None,
    input_storage_options: dict[str, Any] | None = None,
    output_storage_options: dict[str, Any] | None = None,
    work_storage_options: dict[str, Any] | None = None,
    json: bool | None = None,
    quiet: bool | None = None,
    report: Path | None = None,
    **unknown: Never,
) -> Summary:
    """Write a microaggregated release of `input` to the folder `output`, and return its summary.

    `input` is a path or a URL, a pandas, Polars or Dask DataFrame, an Arrow table, dataset or
    stream (anything with `__arrow_c_stream__`), or a pyiceberg Table.

    The settings are the flags of `microagg run` under their long names, with underscores. One that
    is None counts as not given. `columns` lists names, or maps each name to its own settings:

        run("in/", "out/", columns={"income": {"k": 5, "keep": [0]}, "age": {"k": 10}})

    An active `distributed.Client` is used. Stages and warnings go to the logger `microagg_dist`.

    Raises InputError if the input or the settings are wrong, LimitError if the release breaks a
    limit or `strict`, VerificationError if it fails `verify`, and RunError if the run fails.

    What to protect:
        columns: A column to protect.
        keep: Leave this value as it is, such as 0.
        above: Protect only the values strictly above X, or each stratum's top from X%.
        below: Protect only the values strictly below X, or each stratum's bottom X%.
        totals: Recompute this column from the released values of its components.
        drop: Leave this column out of the release.
        pass_through: Release this column as it is. Then any column that is not named stops the run.
        drop_others: Drop every column that is neither protected nor in --pass-through.

    Groups:
        k: The least number of records in a group. Default: 3.
        by: Form groups only among rows that agree in this column (a stratum).
        small_strata: For a stratum that cannot form a group: stop, or release nulls. Default:
            error.
        weight: Weight the means and the loss by this column.
        method: The least loss, groups of k as a baseline, or one group per stratum or tail.
            Default: optimal.
        min_spread: Each group's greatest and least value differ by at least X, or by X% of the
            larger.
        p_percent: A group's total, less its two largest values, is at least P% of the largest.
        unit: Rows that agree in this column are one record, such as a household.
        border: No group holds both a value below X and one at or above it.
        joint: Form one grouping for all the protected columns.

    Released values:
        statistic: What is released for a group. Default: mean.
        decimals: Round released values to N decimals, half to even.
        keep_type: Give released values the input's type.
        digits: Round released values to N significant digits, half to even.

    Repeated releases:
        noise: First multiply each value by its record's permanent, secret factor, within 1 ± X%.
        noise_key: A column that identifies a record from release to release. Default: the key of
            --unit.
        secret_file: The local file that holds the secret of --noise. Default: the variable
            MICROAGG_SECRET.
        series: Refuse to run unless the secret and the noise give this series.

    What is measured:
        known: Measure how many records someone finds who knows this column. Default: the protected
            columns and the strata.
        compare_by: Measure how far means move in this column's subgroups.

    The release:
        partition_by: Write a folder for each value of this column, as Hive does.
        compression: How the files are compressed. Default: as the input, or else snappy.
        keep_metadata: Carry over the field metadata of the columns that are not protected.
        overwrite: Replace an earlier release at OUTPUT.
        rebuild: With --overwrite: make the release again though it is up to date.
        dry_run: Check the input and show the plan. Write nothing.

    Limits and checks before publishing:
        limits: Publish only if the measure is at most this, such as share_linked=10%.
        strict: Publish only if there is no warning.
        allow: With --strict: accept the warnings of this code.
        verify: Publish only if the checks of verify --original pass.
        audit: The release's JSON record: run writes it, and verify checks the files against it.

    Job file:
        config: Read settings from this TOML file. Others win over it.
        var: Fill {KEY} in the job file's paths and filter.

    Reading the input (detected unless given):
        sheet: Excel: the sheet's name.
        format: The input's format.
        table_version: Read this version of a Delta table, or this snapshot of an Iceberg table.
            Default: the current one; for verify, the release's.
        where: Read only the rows with this value.
        separator: CSV: the field separator, or tab.
        quote: CSV: the quote character, or none.
        encoding: The encoding of text, such as utf-8 or windows-1252.
        line_end: CSV: what ends a line.
        quoted_newlines: CSV: whether cells hold line breaks.
        skip_rows: CSV, Excel: the number of lines above the header.
        empty_rows: CSV, Excel: pass over empty rows, or read them as nulls.
        decimal_mark: CSV, Excel: the decimal mark.
        thousands: CSV, Excel: the thousands separator, or none.
        currency: CSV, Excel: the currency sign beside amounts.
        missing: CSV, Excel: a missing code, in place of the usual ones.
        date_format: CSV, Excel: such as %d/%m/%Y.
        text: CSV, Excel: keep this column as text.
        also_missing: CSV, Excel: one more missing code among numbers and dates.
        skip_last: CSV, Excel: leave out this many closing rows, such as a total or a note.
        keep_total_rows: CSV, Excel: rows that look like totals are records.
        skip_first: CSV, Excel: leave out this many rows below the header, such as labels.
        skip_line: CSV, Excel: leave out line N, or lines N-M.
        skip_repeated_headers: CSV, Excel: leave out the rows that repeat the header.
        names: CSV, Excel: the columns' names, if there is no header.
        column_name: CSV, Excel: give the Nth column this name.
        row_names: CSV: whether the header lacks a cell for the first column.
        pad_rows: CSV: fill up short rows with empty cells.
        backslash_escapes: CSV: a quote inside a quoted cell follows a backslash.
        allow_stray_bytes: CSV: read bytes that do not fit the encoding as Windows-1252.
        assume_utc: CSV, Excel: times without a zone, among times with one, are UTC.
        mixed_files: CSV, Excel: each file spells numbers and dates in its own way.

    Memory, cores and clusters:
        memory: The peak memory of one process, such as 1GB. Default: half the machine's.
        workers: The number of local threads. Default: the usable cores.
        chunk_rows: The rows that one task takes. Default: what fits in memory.
        work_dir: Where scratch files go. They hold original values.
        scheduler: Run on the Dask cluster at this address.
        scheduler_file: Run on the Dask cluster that this file names.

    Remote storage:
        retry_for: How long a failing request to a URL is tried again, such as 10m. Default: five
            tries.
        storage_options: An fsspec option for every URL.
        input_storage_options: An fsspec option for the input only.
        output_storage_options: An fsspec option for the output only.
        work_storage_options: An fsspec option for the work folder only.

    What is shown:
        json: Print the summary as one JSON object.
        quiet: Show no progress.
        report: Write an HTML report, for the data's holder only.
    """
    arguments = _arguments(locals())
    from microagg_dist.commands import run as command

    return command.run(**arguments)


def sweep(
    input: Input | None = None,
    *,
    columns: Columns | None = None,
    keep: Value | Iterable[Value] | None = None,
    above: Value | None = None,
    below: Value | None = None,
    totals: Mapping[str, str] | None = None,
    drop: str | Iterable[str] | None = None,
    pass_through: str | Iterable[str] | None = None,
    drop_others: bool | None = None,
    k: int | Iterable[int] | None = None,
    by: str | Iterable[str] | None = None,
    small_strata: Literal["error", "suppress"] | None = None,
    weight: str | None = None,
    method: Literal["optimal", "fixed", "single"] | None = None,
    min_spread: Value | Iterable[Value] | None = None,
    p_percent: float | str | None = None,
    unit: str | Iterable[str] | None = None,
    border: Value | Iterable[Value] | None = None,
    joint: Literal["zsum", "pca", "path"] | None = None,
    statistic: Literal["mean", "median", "midrange", "max", "min"] | None = None,
    decimals: int | None = None,
    keep_type: bool | None = None,
    digits: int | None = None,
    noise: str | Iterable[str] | None = None,
    noise_key: str | Iterable[str] | None = None,
    secret_file: Path | None = None,
    series: str | None = None,
    known: str | Iterable[str] | None = None,
    compare_by: str | Iterable[str] | None = None,
    limits: Mapping[str, str | float] | None = None,
    config: Path | None = None,
    var: Mapping[str, object] | None = None,
    sheet: str | None = None,
    format: Literal["parquet", "csv", "stata", "spss", "sas", "excel", "delta", "iceberg"]
    | None = None,
    table_version: int | None = None,
    where: Mapping[str, Value] | None = None,
    separator: str | None = None,
    quote: str | None = None,
    encoding: str | None = None,
    line_end: Literal["lf", "crlf", "cr"] | None = None,
    quoted_newlines: bool | None = None,
    skip_rows: int | None = None,
    empty_rows: Literal["skip", "keep"] | None = None,
    decimal_mark: Literal[".", ","] | None = None,
    thousands: str | None = None,
    currency: str | None = None,
    missing: str | Iterable[str] | None = None,
    date_format: str | None = None,
    text: str | Iterable[str] | None = None,
    also_missing: str | Iterable[str] | None = None,
    skip_last: int | None = None,
    keep_total_rows: bool | None = None,
    skip_first: int | None = None,
    skip_line: int | str | Iterable[int | str] | None = None,
    skip_repeated_headers: bool | None = None,
    names: str | Iterable[str] | None = None,
    column_name: str | Iterable[str] | None = None,
    row_names: bool | None = None,
    pad_rows: bool | None = None,
    backslash_escapes: bool | None = None,
    allow_stray_bytes: bool | None = None,
    assume_utc: bool | None = None,
    mixed_files: bool | None = None,
    memory: str | float | None = None,
    workers: int | None = None,
    chunk_rows: int | None = None,
    work_dir: Path | None = None,
    scheduler: Path | None = None,
    scheduler_file: Path | None = None,
    retry_for: str | float | timedelta | None = None,
    storage_options: dict[str, Any] | None = None,
    input_storage_options: dict[str, Any] | None = None,
    output_storage_options: dict[str, Any] | None = None,
    work_storage_options: dict[str, Any] | None = None,
    json: bool | None = None,
    quiet: bool | None = None,
    report: Path | None = None,
    **unknown: Never,
) -> SweepSummary:
    """Compare loss and risk at several values of `k`, `min_spread` and `noise`.

    `input` is as for `run`. "none" in a list stands for no spread or no noise. No release is
    written:

        for point in sweep("in/", columns=["income"], k=[3, 10, 100]).columns["income"]:
            print(point.k, point.information_loss)

    Raises InputError if the input or the settings are wrong, and RunError if the job fails.

    What to protect:
        columns: A column to protect.
        keep: Leave this value as it is, such as 0.
        above: Protect only the values strictly above X, or each stratum's top from X%.
        below: Protect only the values strictly below X, or each stratum's bottom X%.
        totals: Recompute this column from the released values of its components.
        drop: Leave this column out of the release.
        pass_through: Release this column as it is. Then any column that is not named stops the run.
        drop_others: Drop every column that is neither protected nor in --pass-through.

    Groups:
        k: The least number of records in a group. Default: 3.
        by: Form groups only among rows that agree in this column (a stratum).
        small_strata: For a stratum that cannot form a group: stop, or release nulls. Default:
            error.
        weight: Weight the means and the loss by this column.
        method: The least loss, groups of k as a baseline, or one group per stratum or tail.
            Default: optimal.
        min_spread: Each group's greatest and least value differ by at least X, or by X% of the
            larger.
        p_percent: A group's total, less its two largest values, is at least P% of the largest.
        unit: Rows that agree in this column are one record, such as a household.
        border: No group holds both a value below X and one at or above it.
        joint: Form one grouping for all the protected columns.

    Released values:
        statistic: What is released for a group. Default: mean.
        decimals: Round released values to N decimals, half to even.
        keep_type: Give released values the input's type.
        digits: Round released values to N significant digits, half to even.

    Repeated releases:
        noise: First multiply each value by its record's permanent, secret factor, within 1 ± X%.
        noise_key: A column that identifies a record from release to release. Default: the key of
            --unit.
        secret_file: The local file that holds the secret of --noise. Default: the variable
            MICROAGG_SECRET.
        series: Refuse to run unless the secret and the noise give this series.

    What is measured:
        known: Measure how many records someone finds who knows this column. Default: the protected
            columns and the strata.
        compare_by: Measure how far means move in this column's subgroups.

    Limits and checks before publishing:
        limits: Publish only if the measure is at most this, such as share_linked=10%.

    Job file:
        config: Read settings from this TOML file. Others win over it.
        var: Fill {KEY} in the job file's paths and filter.

    Reading the input (detected unless given):
        sheet: Excel: the sheet's name.
        format: The input's format.
        table_version: Read this version of a Delta table, or this snapshot of an Iceberg table.
            Default: the current one; for verify, the release's.
        where: Read only the rows with this value.
        separator: CSV: the field separator, or tab.
        quote: CSV: the quote character, or none.
        encoding: The encoding of text, such as utf-8 or windows-1252.
        line_end: CSV: what ends a line.
        quoted_newlines: CSV: whether cells hold line breaks.
        skip_rows: CSV, Excel: the number of lines above the header.
        empty_rows: CSV, Excel: pass over empty rows, or read them as nulls.
        decimal_mark: CSV, Excel: the decimal mark.
        thousands: CSV, Excel: the thousands separator, or none.
        currency: CSV, Excel: the currency sign beside amounts.
        missing: CSV, Excel: a missing code, in place of the usual ones.
        date_format: CSV, Excel: such as %d/%m/%Y.
        text: CSV, Excel: keep this column as text.
        also_missing: CSV, Excel: one more missing code among numbers and dates.
        skip_last: CSV, Excel: leave out this many closing rows, such as a total or a note.
        keep_total_rows: CSV, Excel: rows that look like totals are records.
        skip_first: CSV, Excel: leave out this many rows below the header, such as labels.
        skip_line: CSV, Excel: leave out line N, or lines N-M.
        skip_repeated_headers: CSV, Excel: leave out the rows that repeat the header.
        names: CSV, Excel: the columns' names, if there is no header.
        column_name: CSV, Excel: give the Nth column this name.
        row_names: CSV: whether the header lacks a cell for the first column.
        pad_rows: CSV: fill up short rows with empty cells.
        backslash_escapes: CSV: a quote inside a quoted cell follows a backslash.
        allow_stray_bytes: CSV: read bytes that do not fit the encoding as Windows-1252.
        assume_utc: CSV, Excel: times without a zone, among times with one, are UTC.
        mixed_files: CSV, Excel: each file spells numbers and dates in its own way.

    Memory, cores and clusters:
        memory: The peak memory of one process, such as 1GB. Default: half the machine's.
        workers: The number of local threads. Default: the usable cores.
        chunk_rows: The rows that one task takes. Default: what fits in memory.
        work_dir: Where scratch files go. They hold original values.
        scheduler: Run on the Dask cluster at this address.
        scheduler_file: Run on the Dask cluster that this file names.

    Remote storage:
        retry_for: How long a failing request to a URL is tried again, such as 10m. Default: five
            tries.
        storage_options: An fsspec option for every URL.
        input_storage_options: An fsspec option for the input only.
        output_storage_options: An fsspec option for the output only.
        work_storage_options: An fsspec option for the work folder only.

    What is shown:
        json: Print the summary as one JSON object.
        quiet: Show no progress.
        report: Write an HTML report, for the data's holder only.
    """
    arguments = _arguments(locals())
    from microagg_dist.commands import sweep as command

    return command.sweep(**arguments)


def tune(
    input: Input | None = None,
    *,
    write: Path | None = None,
    overwrite: bool = False,
    columns: Columns | None = None,
    keep: Value | Iterable[Value] | None = None,
    above: Value | None = None,
    below: Value | None = None,
    totals: Mapping[str, str] | None = None,
    drop: str | Iterable[str] | None = None,
    pass_through: str | Iterable[str] | None = None,
    drop_others: bool | None = None,
    k: int | None = None,
    by: str | Iterable[str] | None = None,
    small_strata: Literal["error", "suppress"] | None = None,
    weight: str | None = None,
    method: Literal["optimal", "fixed", "single"] | None = None,
    min_spread: Value | None = None,
    p_percent: float | str | None = None,
    unit: str | Iterable[str] | None = None,
    border: Value | Iterable[Value] | None = None,
    joint: Literal["zsum", "pca", "path"] | None = None,
    statistic: Literal["mean", "median", "midrange", "max", "min"] | None = None,
    decimals: int | None = None,
    keep_type: bool | None = None,
    digits: int | None = None,
    noise: str | None = None,
    noise_key: str | Iterable[str] | None = None,
    secret_file: Path | None = None,
    series: str | None = None,
    known: str | Iterable[str] | None = None,
    compare_by: str | Iterable[str] | None = None,
    limits: Mapping[str, str | float] | None = None,
    config: Path | None = None,
    var: Mapping[str, object] | None = None,
    sheet: str | None = None,
    format: Literal["parquet", "csv", "stata", "spss", "sas", "excel", "delta", "iceberg"]
    | None = None,
    table_version: int | None = None,
    where: Mapping[str, Value] | None = None,
    separator: str | None = None,
    quote: str | None = None,
    encoding: str | None = None,
    line_end: Literal["lf", "crlf", "cr"] | None = None,
    quoted_newlines: bool | None = None,
    skip_rows: int | None = None,
    empty_rows: Literal["skip", "keep"] | None = None,
    decimal_mark: Literal[".", ","] | None = None,
    thousands: str | None = None,
    currency: str | None = None,
    missing: str | Iterable[str] | None = None,
    date_format: str | None = None,
    text: str | Iterable[str] | None = None,
    also_missing: str | Iterable[str] | None = None,
    skip_last: int | None = None,
    keep_total_rows: bool | None = None,
    skip_first: int | None = None,
    skip_line: int | str | Iterable[int | str] | None = None,
    skip_repeated_headers: bool | None = None,
    names: str | Iterable[str] | None = None,
    column_name: str | Iterable[str] | None = None,
    row_names: bool | None = None,
    pad_rows: bool | None = None,
    backslash_escapes: bool | None = None,
    allow_stray_bytes: bool | None = None,
    assume_utc: bool | None = None,
    mixed_files: bool | None = None,
    memory: str | float | None = None,
    workers: int | None = None,
    chunk_rows: int | None = None,
    work_dir: Path | None = None,
    scheduler: Path | None = None,
    scheduler_file: Path | None = None,
    retry_for: str | float | timedelta | None = None,
    storage_options: dict[str, Any] | None = None,
    input_storage_options: dict[str, Any] | None = None,
    output_storage_options: dict[str, Any] | None = None,
    work_storage_options: dict[str, Any] | None = None,
    json: bool | None = None,
    quiet: bool | None = None,
    report: Path | None = None,
    **unknown: Never,
) -> TuneSummary:
    """Find the settings with the least mean loss within `limits`. No release is written.

    `input` is as for `run`. The given k, spread and noise are the least that are tried. `write`
    names a job file for the result, which `overwrite` may replace:

        found = tune("in/", columns=["wage", "tax"], k=5, limits={"share_linked": "10%"})
        run("in/", "out/", **found.settings)

    Raises LimitError, with the nearest miss as its `summary`, if no try meets the limits. Raises
    InputError if the input or the settings are wrong, and RunError if the job fails.

    What to protect:
        columns: A column to protect.
        keep: Leave this value as it is, such as 0.
        above: Protect only the values strictly above X, or each stratum's top from X%.
        below: Protect only the values strictly below X, or each stratum's bottom X%.
        totals: Recompute this column from the released values of its components.
        drop: Leave this column out of the release.
        pass_through: Release this column as it is. Then any column that is not named stops the run.
        drop_others: Drop every column that is neither protected nor in --pass-through.

    Groups:
        k: The least number of records in a group. Default: 3.
        by: Form groups only among rows that agree in this column (a stratum).
        small_strata: For a stratum that cannot form a group: stop, or release nulls. Default:
            error.
        weight: Weight the means and the loss by this column.
        method: The least loss, groups of k as a baseline, or one group per stratum or tail.
            Default: optimal.
        min_spread: Each group's greatest and least value differ by at least X, or by X% of the
            larger.
        p_percent: A group's total, less its two largest values, is at least P% of the largest.
        unit: Rows that agree in this column are one record, such as a household.
        border: No group holds both a value below X and one at or above it.
        joint: Form one grouping for all the protected columns.

    Released values:
        statistic: What is released for a group. Default: mean.
        decimals: Round released values to N decimals, half to even.
        keep_type: Give released values the input's type.
        digits: Round released values to N significant digits, half to even.

    Repeated releases:
        noise: First multiply each value by its record's permanent, secret factor, within 1 ± X%.
        noise_key: A column that identifies a record from release to release. Default: the key of
            --unit.
        secret_file: The local file that holds the secret of --noise. Default: the variable
            MICROAGG_SECRET.
        series: Refuse to run unless the secret and the noise give this series.

    What is measured:
        known: Measure how many records someone finds who knows this column. Default: the protected
            columns and the strata.
        compare_by: Measure how far means move in this column's subgroups.

    Limits and checks before publishing:
        limits: Publish only if the measure is at most this, such as share_linked=10%.

    Job file:
        config: Read settings from this TOML file. Others win over it.
        var: Fill {KEY} in the job file's paths and filter.

    Reading the input (detected unless given):
        sheet: Excel: the sheet's name.
        format: The input's format.
        table_version: Read this version of a Delta table, or this snapshot of an Iceberg table.
            Default: the current one; for verify, the release's.
        where: Read only the rows with this value.
        separator: CSV: the field separator, or tab.
        quote: CSV: the quote character, or none.
        encoding: The encoding of text, such as utf-8 or windows-1252.
        line_end: CSV: what ends a line.
        quoted_newlines: CSV: whether cells hold line breaks.
        skip_rows: CSV, Excel: the number of lines above the header.
        empty_rows: CSV, Excel: pass over empty rows, or read them as nulls.
        decimal_mark: CSV, Excel: the decimal mark.
        thousands: CSV, Excel: the thousands separator, or none.
        currency: CSV, Excel: the currency sign beside amounts.
        missing: CSV, Excel: a missing code, in place of the usual ones.
        date_format: CSV, Excel: such as %d/%m/%Y.
        text: CSV, Excel: keep this column as text.
        also_missing: CSV, Excel: one more missing code among numbers and dates.
        skip_last: CSV, Excel: leave out this many closing rows, such as a total or a note.
        keep_total_rows: CSV, Excel: rows that look like totals are records.
        skip_first: CSV, Excel: leave out this many rows below the header, such as labels.
        skip_line: CSV, Excel: leave out line N, or lines N-M.
        skip_repeated_headers: CSV, Excel: leave out the rows that repeat the header.
        names: CSV, Excel: the columns' names, if there is no header.
        column_name: CSV, Excel: give the Nth column this name.
        row_names: CSV: whether the header lacks a cell for the first column.
        pad_rows: CSV: fill up short rows with empty cells.
        backslash_escapes: CSV: a quote inside a quoted cell follows a backslash.
        allow_stray_bytes: CSV: read bytes that do not fit the encoding as Windows-1252.
        assume_utc: CSV, Excel: times without a zone, among times with one, are UTC.
        mixed_files: CSV, Excel: each file spells numbers and dates in its own way.

    Memory, cores and clusters:
        memory: The peak memory of one process, such as 1GB. Default: half the machine's.
        workers: The number of local threads. Default: the usable cores.
        chunk_rows: The rows that one task takes. Default: what fits in memory.
        work_dir: Where scratch files go. They hold original values.
        scheduler: Run on the Dask cluster at this address.
        scheduler_file: Run on the Dask cluster that this file names.

    Remote storage:
        retry_for: How long a failing request to a URL is tried again, such as 10m. Default: five
            tries.
        storage_options: An fsspec option for every URL.
        input_storage_options: An fsspec option for the input only.
        output_storage_options: An fsspec option for the output only.
        work_storage_options: An fsspec option for the work folder only.

    What is shown:
        json: Print the summary as one JSON object.
        quiet: Show no progress.
        report: Write an HTML report, for the data's holder only.
    """
    arguments = _arguments(locals())
    from microagg_dist.commands import tune as command

    return command.tune(**arguments)


def verify(
    output: Path | None = None,
    original: Input | None = None,
    *,
    secret_file: Path | None = None,
    audit: Path | None = None,
    config: Path | None = None,
    var: Mapping[str, object] | None = None,
    table_version: int | None = None,
    memory: str | float | None = None,
    workers: int | None = None,
    chunk_rows: int | None = None,
    work_dir: Path | None = None,
    scheduler: Path | None = None,
    scheduler_file: Path | None = None,
    retry_for: str | float | timedelta | None = None,
    storage_options: dict[str, Any] | None = None,
    input_storage_options: dict[str, Any] | None = None,
    output_storage_options: dict[str, Any] | None = None,
    work_storage_options: dict[str, Any] | None = None,
    json: bool | None = None,
    quiet: bool | None = None,
    **unknown: Never,
) -> Verification:
    """Check the release at `output` by itself, and against its `original` if that is given.

    With `config`, both default to those of the job file, and the release must have its settings.
    A release with noise is checked in full only with its secret, which is given as for `run`.

    Raises VerificationError, which lists the violations, if the release breaks a promise;
    InputError if there is nothing to check or the settings are wrong; RunError if the check fails.

    Repeated releases:
        secret_file: The local file that holds the secret of --noise. Default: the variable
            MICROAGG_SECRET.

    Limits and checks before publishing:
        audit: The release's JSON record: run writes it, and verify checks the files against it.

    Job file:
        config: Read settings from this TOML file. Others win over it.
        var: Fill {KEY} in the job file's paths and filter.

    Reading the input (detected unless given):
        table_version: Read this version of a Delta table, or this snapshot of an Iceberg table.
            Default: the current one; for verify, the release's.

    Memory, cores and clusters:
        memory: The peak memory of one process, such as 1GB. Default: half the machine's.
        workers: The number of local threads. Default: the usable cores.
        chunk_rows: The rows that one task takes. Default: what fits in memory.
        work_dir: Where scratch files go. They hold original values.
        scheduler: Run on the Dask cluster at this address.
        scheduler_file: Run on the Dask cluster that this file names.

    Remote storage:
        retry_for: How long a failing request to a URL is tried again, such as 10m. Default: five
            tries.
        storage_options: An fsspec option for every URL.
        input_storage_options: An fsspec option for the input only.
        output_storage_options: An fsspec option for the output only.
        work_storage_options: An fsspec option for the work folder only.

    What is shown:
        json: Print the summary as one JSON object.
        quiet: Show no progress.
    """
    arguments = _arguments(locals())
    from microagg_dist.commands import verify as command

    return command.verify(**arguments)


def export(
    release: Path,
    file: Path,
    *,
    shuffle: bool = False,
    overwrite: bool = False,
    raw_text: bool = False,
    memory: str | float | None = None,
    workers: int | None = None,
    chunk_rows: int | None = None,
    work_dir: Path | None = None,
    scheduler: Path | None = None,
    scheduler_file: Path | None = None,
    retry_for: str | float | timedelta | None = None,
    storage_options: dict[str, Any] | None = None,
    input_storage_options: dict[str, Any] | None = None,
    output_storage_options: dict[str, Any] | None = None,
    work_storage_options: dict[str, Any] | None = None,
    json: bool | None = None,
    quiet: bool | None = None,
    **unknown: Never,
) -> ExportSummary:
    """Check the release in the folder `release`, and write it as one file, whole or not at all.

    `file` ends in .csv, .tsv, .csv.gz, .tsv.gz, .parquet, .dta or .sav, and replaces another only
    with `overwrite`. `shuffle` puts the rows in a random order that nobody can reproduce. In CSV,
    text that a spreadsheet would take for a formula gets a leading apostrophe, unless `raw_text`.

    Raises VerificationError if the release is not sound; InputError if the format cannot hold its
    columns or the settings are wrong; RunError if storage or the cluster fails.

    Memory, cores and clusters:
        memory: The peak memory of one process, such as 1GB. Default: half the machine's.
        workers: The number of local threads. Default: the usable cores.
        chunk_rows: The rows that one task takes. Default: what fits in memory.
        work_dir: Where scratch files go. They hold original values.
        scheduler: Run on the Dask cluster at this address.
        scheduler_file: Run on the Dask cluster that this file names.

    Remote storage:
        retry_for: How long a failing request to a URL is tried again, such as 10m. Default: five
            tries.
        storage_options: An fsspec option for every URL.
        input_storage_options: An fsspec option for the input only.
        output_storage_options: An fsspec option for the output only.
        work_storage_options: An fsspec option for the work folder only.

    What is shown:
        json: Print the summary as one JSON object.
        quiet: Show no progress.
    """
    arguments = _arguments(locals())
    from microagg_dist.commands import export as command

    return command.export(**arguments)


def microaggregate(
    values: Any,
    k: int = 3,
    *,
    weights: Any = None,
    by: Any = None,
    unit: Any = None,
    noise_key: Any = None,
    columns: Columns | None = None,
    keep: Value | Iterable[Value] | None = None,
    above: Value | None = None,
    below: Value | None = None,
    totals: Mapping[str, str] | None = None,
    small_strata: Literal["error", "suppress"] | None = None,
    weight: str | None = None,
    method: Literal["optimal", "fixed", "single"] | None = None,
    min_spread: Value | None = None,
    p_percent: float | str | None = None,
    border: Value | Iterable[Value] | None = None,
    joint: Literal["zsum", "pca", "path"] | None = None,
    statistic: Literal["mean", "median", "midrange", "max", "min"] | None = None,
    decimals: int | None = None,
    keep_type: bool | None = None,
    digits: int | None = None,
    noise: str | None = None,
    secret_file: Path | None = None,
    series: str | None = None,
    **unknown: Never,
) -> Any:
    """The released values, in the input's order, with the bits that `run` would write.

    `values` is one column or a table: a list, NumPy, pandas, Polars or Arrow. The last three come
    back as such, with any index; the rest as NumPy. Missing values stay missing.

        microaggregate(frame, 5, columns={"income": {"keep": [0]}}, by="region")

    `columns` is as for `run`, and the other columns come back untouched. Without it, every column
    is protected that no other setting names. `weights` has a number per row, and `by` a stratum
    key per row, or is a table or list of such columns. `unit` is given like `by`: rows with the
    same key are one record, such as a household. So is `noise_key`, which identifies a record for
    `noise`. Each can also name columns of `values`.

    The factors of `noise` depend on the column's name. A list or an array counts as "values", so
    put different variables in a table, or they share their factors.

    Raises InputError (a ValueError) for 1 to k-1 values in a stratum, an infinity or a bad setting.

    What to protect:
        columns: A column to protect.
        keep: Leave this value as it is, such as 0.
        above: Protect only the values strictly above X, or each stratum's top from X%.
        below: Protect only the values strictly below X, or each stratum's bottom X%.
        totals: Recompute this column from the released values of its components.

    Groups:
        small_strata: For a stratum that cannot form a group: stop, or release nulls. Default:
            error.
        weight: Weight the means and the loss by this column.
        method: The least loss, groups of k as a baseline, or one group per stratum or tail.
            Default: optimal.
        min_spread: Each group's greatest and least value differ by at least X, or by X% of the
            larger.
        p_percent: A group's total, less its two largest values, is at least P% of the largest.
        border: No group holds both a value below X and one at or above it.
        joint: Form one grouping for all the protected columns.

    Released values:
        statistic: What is released for a group. Default: mean.
        decimals: Round released values to N decimals, half to even.
        keep_type: Give released values the input's type.
        digits: Round released values to N significant digits, half to even.

    Repeated releases:
        noise: First multiply each value by its record's permanent, secret factor, within 1 ± X%.
        secret_file: The local file that holds the secret of --noise. Default: the variable
            MICROAGG_SECRET.
        series: Refuse to run unless the secret and the noise give this series.
    """
    arguments = _arguments(locals())
    from microagg_dist.commands import microaggregate as command

    return command.microaggregate(**arguments)


def optimal_groups(values: Any, k: int = 3) -> "NDArray[np.int64]":
    """A group number per value, from 0 and ascending with the values; -1 for a missing value.

    The groups have k to 2k-1 members and the least possible sum of squared errors.

    Raises InputError (a ValueError) for 1 to k-1 values, an infinity or a bad k.
    """
    arguments = _arguments(locals())
    from microagg_dist.commands import microaggregate as command

    return command.optimal_groups(**arguments)


def _arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Unknown keywords are passed on too, to be refused with a hint."""
    return {**given.pop("unknown", {}), **given}
