"""Makes a job's settings out of those given, and refuses what is unknown or cannot be combined."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from microagg_dist.errors import InputError, checking_settings
from microagg_dist.settings import spellings
from microagg_dist.settings.declarations import (
    COLUMN_KEYS,
    MAX_JOINT_COLUMNS,
    RULE_KEYS,
    SETTINGS,
    CsvOptions,
    Resources,
    Rule,
    Settings,
    blocks_of,
)
from microagg_dist.settings.secret import require_secret

_Record = TypeVar("_Record", bound=Struct)
_NESTED = ("rules", "csv", "resources", "column_limits", "secret")
_TOP_KEYS = tuple(key for key in Settings.__struct_fields__ if key not in _NESTED)
_ALL_KEYS = (
    "columns",
    *_TOP_KEYS,
    *RULE_KEYS,
    *CsvOptions.__struct_fields__,
    *Resources.__struct_fields__,
)


@checking_settings()
def parse_settings(
    given: Mapping[str, Any], reads_secret: bool = True, protects: bool = True
) -> Settings:
    """Validate settings given under their long names. A None counts as not given.

    Without `reads_secret`, they can be compared with a release, but cannot make one with noise.
    Without `protects`, they only say how to read the input, and need name no column.
    """
    refuse_unknown(given, _ALL_KEYS)
    flat = _normalise(given)
    if "input" not in flat:
        raise InputError("No input is given. Name a file, a folder or a URL.")
    shared = _pick(flat, RULE_KEYS)
    columns = {name: _normalise(own) for name, own in column_settings(given.get("columns")).items()}
    rules = [
        parse_rule(shared | _pick(own, RULE_KEYS) | {"name": name}) for name, own in columns.items()
    ]
    if protects and not rules:
        raise InputError("No column to protect is given. Name one with -c.")
    parts = {
        "rules": rules,
        "column_limits": {name: own["limits"] for name, own in columns.items() if "limits" in own},
        "csv": _convert(_pick(flat, CsvOptions.__struct_fields__), CsvOptions),
        "resources": parse_resources(_pick(flat, Resources.__struct_fields__)),
    }
    settings = _convert(_pick(flat, _TOP_KEYS) | parts, Settings)
    _check_roles(settings)
    _check_where(settings)
    _check_totals(settings)
    if settings.allow and not settings.strict:
        raise InputError("--allow names an exception to --strict. Add --strict, or leave it out.")
    if settings.rebuild and not settings.overwrite:
        raise InputError("--rebuild replaces the release at OUTPUT. Add --overwrite.")
    if not settings.joint and any(rule.block for rule in settings.rules):
        raise InputError('The columns of a block are grouped jointly. Add joint = "path".')
    for block in blocks_of(settings.rules, settings.joint):
        if settings.joint and (block[0].block or len(block) == len(settings.rules)):
            check_joint(block)
    settings = _with_noise_keys_in_use(settings)
    has_noise = any(rule.noise for rule in settings.rules)
    return _with_secret(settings) if has_noise and reads_secret else settings


@checking_settings()
def parse_resources(given: Mapping[str, Any]) -> Resources:
    refuse_unknown(given, Resources.__struct_fields__)
    resources = _convert(_normalise(given), Resources)
    if resources.scheduler and resources.scheduler_file:
        raise InputError("Give --scheduler or --scheduler-file, not both.")
    return resources


@checking_settings()
def parse_rule(given: Mapping[str, Any]) -> Rule:
    rule = _convert(_normalise(given), Rule)
    if rule.weight and rule.statistic != "mean":
        raise InputError(
            f"--weight works with --statistic mean only, not {rule.statistic}. Use the mean."
        )
    inner_end = {"min": rule.above, "max": rule.below}.get(rule.statistic) or ""
    if inner_end.endswith("%"):
        raise InputError(
            f"--statistic {rule.statistic} would release the threshold of the tail at {inner_end}, "
            "which is an original value. Use the mean."
        )
    for flag in rule.group_rules:
        if rule.statistic != "mean":
            raise InputError(f"{flag} works with --statistic mean only. Use the mean.")
        if rule.method == "fixed":
            raise InputError(f"{flag} cannot be met by groups of a fixed size. Leave out --method.")
    if rule.border and any(str(end).endswith("%") for end in (rule.above, rule.below)):
        raise InputError(
            "--border cannot be combined with a tail by rank, as each side would have a tail of "
            "its own. Give the tail's threshold as a value."
        )
    return _with_noise_key(rule) if rule.noise else rule


def _with_noise_key(rule: Rule) -> Rule:
    if rule.has_tail:
        raise InputError(
            "--noise cannot be combined with --above or --below: a value that is once released "
            "exactly gives its factor away. Leave out the tail, so that all values are protected."
        )
    key = rule.noise_key or rule.unit
    if not key:
        raise InputError(
            "--noise needs the column that identifies a record from release to release. Name it "
            "with --noise-key; it may be dropped."
        )
    return msgspec.structs.replace(rule, noise_key=tuple(sorted(key)))


def _with_noise_keys_in_use(settings: Settings) -> Settings:
    """A key that all the columns share is only for those with noise."""
    if not any(rule.noise for rule in settings.rules):
        given = {
            "--series": settings.series,
            "--secret-file": settings.secret_file,
            "--noise-key": any(rule.noise_key for rule in settings.rules),
        }
        for flag in filter(given.get, given):
            raise InputError(f"{flag} is given, but no column has noise. Add --noise, such as 5%.")
    rules = [r if r.noise else msgspec.structs.replace(r, noise_key=()) for r in settings.rules]
    return msgspec.structs.replace(settings, rules=tuple(rules))


def _with_secret(settings: Settings) -> Settings:
    settings = msgspec.structs.replace(settings, secret=require_secret(settings.secret_file))
    if settings.series and not re.fullmatch("[0-9a-f]{16}", settings.series):
        raise InputError(
            "--series takes the 16 characters that the series' first release showed. If this is "
            f"its first release, pin this job's own series: {settings.own_series}."
        )
    if settings.series not in (None, settings.own_series):
        raise InputError(
            f"This job's series is {settings.own_series}, not the one of --series. The secret, or "
            "a noisy column's name, noise or key, has changed. Restore it: a second series gives "
            "each record a second factor, and two factors narrow its value down."
        )
    return settings


def column_settings(columns: Any) -> dict[str, dict[str, Any]]:
    """Each column's own settings, from a name, a mapping, or a list of names and tables."""
    if isinstance(columns, Mapping):
        pairs = list(columns.items())
    else:
        pairs = [
            (item.get("name"), {key: item[key] for key in item if key != "name"})
            if isinstance(item, Mapping)
            else (item, None)
            for item in spellings.listed([] if columns is None else columns)
        ]
    found: dict[str, dict[str, Any]] = {}
    for name, own in pairs:
        if not isinstance(name, str) or not isinstance(own, Mapping | None):
            raise InputError("columns must be a list of names, or map each name to its settings.")
        name = str(name)
        if name in found:
            raise InputError(f"Column {name!r} is named twice. Name each column once.")
        refuse_unknown(own or {}, COLUMN_KEYS, f" for column {name!r}")
        # Here a None is meant: it lifts a setting that the other columns share.
        defaults = Rule(name="_")
        found[name] = {
            key: getattr(defaults, key, None) if value is None else value
            for key, value in (own or {}).items()
        }
    return found


def _check_totals(settings: Settings) -> None:
    for name in settings.totals:
        if any(rule.name == name for rule in settings.rules):
            raise InputError(f"Column {name!r} is recomputed by --total. Leave out its -c.")
        columns = {term.column for term in spellings.terms_of(settings.totals[name])}
        if columns.isdisjoint(settings.protected):
            raise InputError(
                f"No component of --total {name} is protected, so its original would be released. "
                f"Protect some of {', '.join(map(repr, sorted(columns)))} with -c, or put a name "
                "that holds a sign in backticks."
            )
        for dropped in sorted(filter(settings.drops, columns)):
            raise InputError(
                f"--total {name} would give the dropped column {dropped!r} away. Protect that "
                "column instead, or leave it out of the sum."
            )


def check_joint(rules: tuple[Rule, ...]) -> None:
    """Refuse what one grouping for several columns cannot honour."""
    if len(rules) > MAX_JOINT_COLUMNS:
        raise InputError(f"--joint takes at most {MAX_JOINT_COLUMNS} columns.")
    for rule in rules:
        if rule.has_tail or rule.method == "single":
            raise InputError(
                "--joint cannot be combined with --above, --below or --method single, which are "
                "about one column. In a job file, give the other columns a block."
            )
        if rule.statistic != "mean":
            raise InputError("--joint works with --statistic mean only.")
        flags = [str(own) for own in rule.group_rules if not own.works_jointly]
        for flag in [*flags, *(f"--border {value}" for value in rule.border)]:
            raise InputError(
                f"{flag} is a rule on one column's sorted values, so it cannot be combined with "
                "--joint. Leave one out, and do without what it promises. In a job file, a column "
                "outside every block can keep the rule."
            )
        for key in ("k", "by", "unit", "weight", "small_strata", "method"):
            if getattr(rule, key) != getattr(rules[0], key):
                raise InputError(f"--joint makes one grouping, so all columns need the same {key}.")


def _check_roles(settings: Settings) -> None:
    roles = {
        "--partition-by": settings.partition_by,
        "--drop": settings.drop,
        "--pass-through": settings.pass_through or (),
        "--by": [name for rule in settings.rules for name in rule.by],
        "--unit": [name for rule in settings.rules for name in rule.unit],
        "--noise-key": [name for rule in settings.rules for name in rule.noise_key],
        "--weight": [rule.weight for rule in settings.rules],
        "--compare-by": settings.compare_by,
    }
    for flag, names in roles.items():
        for name in settings.protected:
            if name in names:
                raise InputError(f"Column {name!r} is protected, so it cannot be in {flag} too.")
    for flag in ("--partition-by", "--pass-through"):
        for name in settings.drop:
            if name in roles[flag]:
                raise InputError(
                    f"Column {name!r} is in both {flag} and --drop. Choose one: {flag} publishes "
                    "its values."
                )
    for name in filter(settings.drops, settings.known):
        raise InputError(
            f"Column {name!r} is dropped, so knowing it tells nothing about the release. Leave it "
            "out of --known."
        )
    for name in filter(settings.drops, settings.partition_by):
        raise InputError(
            f"--drop-others drops {name!r}, but --partition-by would publish its values. If that "
            "is meant, name it with --pass-through."
        )


def _check_where(settings: Settings) -> None:
    for name in settings.where:
        if name in settings.protected or settings.drops(name):
            role = "protected" if name in settings.protected else "dropped"
            raise InputError(
                f"Column {name!r} is {role}, but --where would give its value away, and the "
                "release records it. Filter by a column that is released."
            )


def _normalise(given: Mapping[str, Any]) -> dict[str, Any]:
    """Bring the spellings that Python and TOML allow to the one that the records hold."""
    flat = {key: spellings.plain(value) for key, value in given.items() if value is not None}
    for key in flat:
        if (setting := SETTINGS.get(key)) and (spelling := setting.option.spelling):
            flat[key] = spelling.normalise(setting.flags[-1], flat[key])
    return flat


def _pick(flat: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: flat[key] for key in keys if key in flat}


def refuse_unknown(given: Iterable[str], known: Collection[str], where: str = "") -> None:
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
            problem = f"Expected one of {', '.join(sorted(SETTINGS[key].choices))}"
        raise InputError(f"The setting {key} is wrong. {problem}.") from None
