"""The flags, in groups that several commands share."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])
Option = Callable[[Any], Any]


def _value(*names: str, metavar: str, help: str, **more: Any) -> Option:
    """A flag that takes one value. Given twice, it is refused rather than half ignored."""

    def only(context: click.Context, parameter: click.Parameter, values: tuple[Any, ...]) -> Any:
        if len(set(values)) > 1:
            raise click.BadParameter("it takes one value, but is given more than once")
        return values[0] if values else None

    return click.option(*names, metavar=metavar, help=help, multiple=True, callback=only, **more)


def _choice(name: str, choices: str, help: str) -> Option:
    return _value(name, metavar=choices, help=help, type=click.Choice(choices.split("|")))


def _list(*names: str, metavar: str, help: str) -> Option:
    return click.option(*names, metavar=metavar, multiple=True, help=f"{help} Repeatable.")


def _switch(*names: str, help: str) -> Option:
    return click.option(*names, is_flag=True, default=None, help=help)


def _pairs(*names: str, help: str, typed: bool = True) -> Option:
    def parse(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> Any:
        if not all(text.partition("=")[0] and "=" in text for text in texts):
            raise click.BadParameter("write it as KEY=VALUE")  # without the text: it may be secret
        pairs = (text.split("=", 1) for text in texts)
        return {key: _typed(key, value) if typed else value for key, value in pairs} or None

    return click.option(
        *names, metavar="KEY=VALUE", multiple=True, callback=parse, help=f"{help} Repeatable."
    )


def _typed(key: str, text: str) -> Any:
    """JSON where it is such, for options like anon=true. A credential of digits stays text."""
    if text in ("True", "False"):
        return text == "True"
    with suppress(ValueError):
        value = json.loads(text)
        is_credential = any(
            word in key for word in ("key", "secret", "token", "pass", "user", "name", "id")
        )
        return text if is_credential and type(value) in (int, float) else value
    return text


COLUMNS = _list("-c", "--column", "columns", metavar="NAME", help="A column to protect.")
K = _value("-k", metavar="K", type=int, help="Least group size. [default: 3]")
KS = _value("-k", "ks", metavar="K,K,...", help="The group sizes to compare. [default: 3,5,10]")
STATISTICAL = [
    _list("--by", metavar="NAME", help="Stratum column: no group crosses strata."),
    _choice(
        "--small-strata",
        "error|suppress",
        "For a stratum of 1 to k-1 values: stop, or release null. [default: error]",
    ),
    _value("--weight", metavar="NAME", help="Sampling weight: weighted means and weighted SSE."),
    _list("--keep", metavar="VALUE", help="Leave this value as it is."),
    _value("--above", metavar="X", help="Protect only values strictly above X."),
    _value("--below", metavar="X", help="Protect only values strictly below X."),
    _choice(
        "--statistic", "mean|median|midrange|max|min", "What a group releases. [default: mean]"
    ),
    _choice("--method", "optimal|fixed", "fixed is the baseline: groups of k. [default: optimal]"),
    _choice("--joint", "zsum|pca|path", "One grouping for all the protected columns."),
    _value("--decimals", metavar="N", type=int, help="Round released values, half to even."),
    _switch("--keep-type", help="Cast released values back to the input's type."),
    _list("--drop", metavar="NAME", help="Leave this column out."),
]
RELEASE = [
    _list("--partition-by", metavar="NAME", help="Hive-partition the release by this column."),
    _choice("--compression", "snappy|zstd|gzip|lz4|none", "Of the release. [default: snappy]"),
    _switch("--overwrite", help="Replace an earlier release at OUTPUT."),
    _switch("--dry-run", help="Check the input and print the plan; write nothing."),
    _value("--config", metavar="FILE", help="TOML job file. Flags win over it."),
    _pairs("--var", help="Fills {KEY} in the job file's paths.", typed=False),
]
REPORT = _value("--report", metavar="FILE", help="Write an HTML report, for the data's holder.")
ORIGINAL = _value("--original", metavar="INPUT", help="Compare with the release's input too.")
RESOURCES = [
    _value(
        "--memory",
        metavar="SIZE",
        help="Peak memory of one process, such as 1GB. [default: half the machine's]",
    ),
    _value("--workers", metavar="N", type=int, help="Local threads. [default: the usable cores]"),
    _value("--chunk-rows", metavar="N", type=int, help="Rows per task. [default: from --memory]"),
    _value("--work-dir", metavar="PATH", help="Scratch space. It holds original values."),
    _value("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    _value("--scheduler-file", metavar="FILE", help="Run on the Dask cluster that FILE names."),
    _pairs("--storage-option", "storage_options", help="Passed to fsspec for every URL."),
    _pairs("--input-storage-option", "input_storage_options", help="For the input only."),
    _pairs("--output-storage-option", "output_storage_options", help="For OUTPUT only."),
    _pairs("--work-storage-option", "work_storage_options", help="For the work folder only."),
]
CSV = [
    _choice("--format", "parquet|csv", "The input's format. [default: detected]"),
    _value("--separator", metavar="CHAR", help="CSV: the field separator, or tab."),
    _value("--quote", metavar="CHAR", help="CSV: the quote character, or none."),
    _value("--encoding", metavar="NAME", help="CSV: such as utf-8, utf-16 or windows-1252."),
    _choice("--line-end", "lf|crlf|cr", "CSV: what ends a line."),
    _switch("--quoted-newlines/--no-quoted-newlines", help="CSV: whether cells hold line breaks."),
    _value("--skip-rows", metavar="N", type=int, help="CSV: the lines above the header."),
    _choice("--empty-rows", "skip|keep", "CSV: pass over empty rows, or read them as nulls."),
    _choice("--decimal-mark", ".|,", "CSV: the decimal mark."),
    _value("--thousands", metavar="CHAR", help="CSV: the thousands separator, or none."),
    _value("--currency", metavar="SIGN", help="CSV: the currency sign beside amounts."),
    _list("--missing", metavar="TEXT", help="CSV: a spelling of a missing value."),
    _value("--date-format", metavar="FORMAT", help="CSV: such as %d/%m/%Y."),
    _list("--text", metavar="NAME", help="CSV: keep this column as text."),
]
DISPLAY = [
    _switch("--json", help="Print the summary as one JSON object."),
    _switch("--quiet", help="Show no progress."),
]


def with_options(*options: Option) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Only those that were on the command line."""
    return {key: value for key, value in flags.items() if value is not None and value != ()}
