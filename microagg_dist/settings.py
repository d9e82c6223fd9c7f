"""One validated settings object, shared by flags, job files and Python."""

import datetime
import difflib
import numbers
import os
import re
import sys
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from dask.utils import parse_bytes
from msgspec import Meta, Struct

from microagg_dist.errors import InputError

MAX_K = 1_000_000
MAX_JOINT_COLUMNS = 200

Statistic = Literal["mean", "median", "midrange", "max", "min"]
Joint = Literal["zsum", "pca", "path"]
Positive = Annotated[int, Meta(ge=1)]
Name = Annotated[str, Meta(min_length=1)]
_Record = TypeVar("_Record", bound=Struct)


class Rule(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How one column is protected.

    `keep`, `above` and `below` stay text until the column's type is known.
    """

    name: Name
    k: Annotated[int, Meta(ge=1, le=MAX_K)] = 3
    by: tuple[Name, ...] = ()
    small_strata: Literal["error", "suppress"] = "error"
    weight: Name | None = None
    keep: tuple[str, ...] = ()
    above: str | None = None
    below: str | None = None
    statistic: Statistic = "mean"
    method: Literal["optimal", "fixed"] = "optimal"
    decimals: Annotated[int, Meta(ge=-18, le=18)] | None = None
    keep_type: bool = False


class CsvOptions(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Overrides of what is detected in a CSV file. None means: detect."""

    separator: str | None = None
    quote: str | None = None
    encoding: str | None = None
    line_end: Literal["lf", "crlf", "cr"] | None = None
    quoted_newlines: bool | None = None
    skip_rows: Annotated[int, Meta(ge=0)] | None = None
    empty_rows: Literal["skip", "keep"] | None = None
    decimal_mark: Literal[".", ","] | None = None
    thousands: str | None = None
    currency: str | None = None
    missing: tuple[str, ...] | None = None
    date_format: str | None = None
    text: tuple[Name, ...] = ()


class Resources(Struct, frozen=True, kw_only=True):
    """Where and in how much room a job runs. None of it changes a released value."""

    memory: Positive | None = None
    workers: Positive | None = None
    chunk_rows: Positive | None = None
    work_dir: Name | None = None
    scheduler: Name | None = None
    scheduler_file: Name | None = None
    storage_options: dict[str, Any] = {}
    input_storage_options: dict[str, Any] = {}
    output_storage_options: dict[str, Any] = {}
    work_storage_options: dict[str, Any] = {}

    def __repr__(self) -> str:
        return "Resources(...)"  # storage options and URLs can hold credentials


class Settings(Struct, frozen=True, kw_only=True):
    """Everything that one job was asked to do."""

    input: Name
    output: Name | None = None
    rules: tuple[Rule, ...]
    joint: Joint | None = None
    partition_by: tuple[Name, ...] = ()
    drop: tuple[Name, ...] = ()
    compression: Literal["snappy", "zstd", "gzip", "lz4", "none"] = "snappy"
    format: Literal["parquet", "csv"] | None = None
    csv: CsvOptions = CsvOptions()
    resources: Resources = Resources()
    overwrite: bool = False
    dry_run: bool = False
    report: Name | None = None

    def __repr__(self) -> str:
        return "Settings(...)"

    @property
    def protected(self) -> tuple[str, ...]:
        return tuple(rule.name for rule in self.rules)

    @property
    def named_columns(self) -> tuple[str, ...]:
        """The columns that must occur exactly once in every file that has rows."""
        keys = [name for rule in self.rules for name in (*rule.by, rule.weight) if name]
        return tuple(dict.fromkeys((*self.protected, *keys, *self.partition_by)))


RULE_KEYS = tuple(key for key in Rule.__struct_fields__ if key != "name")
_NESTED = ("rules", "csv", "resources")
_TOP_KEYS = tuple(key for key in Settings.__struct_fields__ if key not in _NESTED)
_ALL_KEYS = (
    "columns",
    *_TOP_KEYS,
    *RULE_KEYS,
    *CsvOptions.__struct_fields__,
    *Resources.__struct_fields__,
)
_LIST_KEYS = ("by", "keep", "partition_by", "drop", "missing", "text")


def parse_settings(given: Mapping[str, Any]) -> Settings:
    """Validate settings given under their long names. A None counts as not given."""
    _refuse_unknown(given, _ALL_KEYS)
    flat = _normalise(given)
    if "input" not in flat:
        raise InputError("No input is given. Name a Parquet or CSV file, a folder or a URL.")
    shared = _pick(flat, RULE_KEYS)
    rules = [
        parse_rule(shared | _normalise(own) | {"name": name})
        for name, own in column_settings(given.get("columns")).items()
    ]
    if not rules:
        raise InputError("No column to protect is given. Name one with -c.")
    parts = {
        "rules": rules,
        "csv": _convert(_pick(flat, CsvOptions.__struct_fields__), CsvOptions),
        "resources": parse_resources(_pick(flat, Resources.__struct_fields__)),
    }
    settings = _convert(_pick(flat, _TOP_KEYS) | parts, Settings)
    _check_roles(settings)
    if settings.joint:
        check_joint(settings.rules)
    return settings


def parse_resources(given: Mapping[str, Any]) -> Resources:
    _refuse_unknown(given, Resources.__struct_fields__)
    resources = _convert(_normalise(given), Resources)
    if resources.scheduler and resources.scheduler_file:
        raise InputError("Give --scheduler or --scheduler-file, not both.")
    return resources


def parse_rule(given: Mapping[str, Any]) -> Rule:
    rule = _convert(_normalise(given), Rule)
    if rule.weight and rule.statistic != "mean":
        raise InputError(
            f"--weight works with --statistic mean only, not {rule.statistic}. Leave one out."
        )
    return rule


def column_settings(columns: Any) -> dict[str, dict[str, Any]]:
    """Each column's own settings, from a name, a mapping, or a list of names and tables."""
    if isinstance(columns, Mapping):
        pairs = list(columns.items())
    else:
        pairs = [
            (item.get("name"), {key: item[key] for key in item if key != "name"})
            if isinstance(item, Mapping)
            else (item, None)
            for item in _listed([] if columns is None else columns)
        ]
    found: dict[str, dict[str, Any]] = {}
    for name, own in pairs:
        if not isinstance(name, str) or not isinstance(own, Mapping | None):
            raise InputError("columns must be a list of names, or map each name to its settings.")
        name = str(name)
        if name in found:
            raise InputError(f"Column {name!r} is named twice. Name each column once.")
        _refuse_unknown(own or {}, RULE_KEYS, f" for column {name!r}")
        # Here a None is meant: it lifts a setting that the other columns share.
        defaults = Rule(name="_")
        found[name] = {
            key: getattr(defaults, key) if value is None else value
            for key, value in (own or {}).items()
        }
    return found


def check_joint(rules: tuple[Rule, ...]) -> None:
    """Refuse what one grouping for several columns cannot honour."""
    if len(rules) > MAX_JOINT_COLUMNS:
        raise InputError(f"--joint takes at most {MAX_JOINT_COLUMNS} columns.")
    for rule in rules:
        if rule.keep or rule.above is not None or rule.below is not None:
            raise InputError(
                "--joint cannot be combined with --keep, --above or --below: a value left alone "
                "would make its record's combination unique."
            )
        if rule.statistic != "mean":
            raise InputError("--joint works with --statistic mean only.")
        for key in ("k", "by", "weight", "small_strata", "method"):
            if getattr(rule, key) != getattr(rules[0], key):
                raise InputError(f"--joint makes one grouping, so all columns need the same {key}.")


def _check_roles(settings: Settings) -> None:
    roles = {
        "--partition-by": settings.partition_by,
        "--drop": settings.drop,
        "--by": [name for rule in settings.rules for name in rule.by],
        "--weight": [rule.weight for rule in settings.rules],
    }
    for flag, names in roles.items():
        for name in settings.protected:
            if name in names:
                raise InputError(f"Column {name!r} is protected, so it cannot be in {flag} too.")
    for name in settings.partition_by:
        if name in settings.drop:
            raise InputError(f"Column {name!r} is in both --partition-by and --drop. Choose one.")


def _normalise(given: Mapping[str, Any]) -> dict[str, Any]:
    """Bring the spellings that Python and TOML allow to the one that the records hold."""
    flat: dict[str, Any] = {}
    for key, value in given.items():
        if value is None:
            continue
        value = _built_in(value)
        if key == "keep":
            value = sorted({_value_text(key, item) for item in _listed(value)})
        elif key in ("above", "below"):
            value = _value_text(key, value)
        elif key in _LIST_KEYS:
            value = _listed(value)
            value = [item for place, item in enumerate(value) if item not in value[:place]]
        elif key == "memory" and isinstance(value, str | float):
            value = _size(value)
        elif isinstance(value, os.PathLike):
            value = os.fspath(value)
        flat[key] = value
    return flat


def _listed(value: Any) -> list[Any]:
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    return [_built_in(item) for item in (value if is_list else [value])]


def _built_in(value: Any) -> Any:
    """A NumPy scalar as Python's own. Floats and times stay, as they would change their digits."""
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(value, numpy.ndarray) and not value.ndim:
        value = value[()]
    if numpy and isinstance(value, numpy.generic) and value.dtype.kind in "biuU":
        return value.item()
    return value


def _time_text(value: Any) -> str | None:
    """A date or a duration of Python, NumPy or pandas, with any nanoseconds."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        whole, finer = value // datetime.timedelta(microseconds=1), getattr(value, "nanoseconds", 0)
        return f"{whole * 1000 + finer}ns" if finer else f"{whole}us"
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind not in ("M", "m"):
        return None
    item = value.item()  # an integer, if Python's types cannot hold it
    if not isinstance(item, int):
        return _time_text(item) or str(value)
    return f"{item}ns" if value.dtype.name == "timedelta64[ns]" else str(value)


def _value_text(key: str, value: Any) -> str:
    """One spelling per value, so that 0, 0.0 and "0" are the same setting."""
    if time := _time_text(value):
        return time
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real | Decimal):
        raise InputError(f"--{key} takes a number, a date or a duration.")
    text = str(value).strip()
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    if not number.is_finite() or abs(number.adjusted()) > 400:
        raise InputError(f"--{key} takes a finite number. Null and NaN are always left alone.")
    plain = format(number, "f") if number else "0"
    return plain.rstrip("0").rstrip(".") if "." in plain else plain


def _size(text: str | float) -> int:
    try:
        if re.match(r"\s*[\d.]", str(text)):
            return parse_bytes(text)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"--memory takes a size such as 1GB or 768MiB, not {text!r}.")


def _pick(flat: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: flat[key] for key in keys if key in flat}


def _refuse_unknown(given: Iterable[str], known: tuple[str, ...], where: str = "") -> None:
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"Unknown setting {key!r}{where}.{hint}")


def _convert(given: dict[str, Any], record: type[_Record]) -> _Record:
    try:
        return msgspec.convert(given, record)
    except msgspec.ValidationError as error:
        problem, _, path = str(error).replace("`", "").partition(" - at $.")
        key = re.split(r"\W", path)[0]
        if problem.startswith("Invalid enum"):
            kind = msgspec.inspect.type_info(record.__annotations__[key])
            choices = getattr(kind, "types", [kind])[0].values
            problem = f"Expected one of {', '.join(choices)}"
        raise InputError(f"The setting {key} is wrong. {problem}.") from None
