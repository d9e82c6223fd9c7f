"""Every setting, declared once.

A setting is a field of one of the records below that is annotated with an `Option`. Its flag, its
help and its key in a job file follow from that at run time. After you add or change one, run
`python jobs/generate.py`, which rewrites commands/signatures.py and docs/reference/settings.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

import msgspec
from msgspec import Meta, Struct

from microagg_dist.settings import spellings
from microagg_dist.settings.group_rules import GROUP_RULES, GroupRule
from microagg_dist.settings.secret import Secret
from microagg_dist.settings.spellings import PATH, SIZE, STORAGE_OPTIONS, TEXTS, VALUES, Spelling

MAX_K = 1_000_000
MAX_JOINT_COLUMNS = 200

Statistic = Literal["mean", "median", "midrange", "max", "min"]
Joint = Literal["zsum", "pca", "path"]
Format = Literal["parquet", "csv", "stata", "spss", "sas", "excel", "delta", "iceberg"]
Positive = Annotated[int, Meta(ge=1)]
Name = Annotated[str, Meta(min_length=1)]


_GROUPING = ("run", "sweep", "tune")  # the commands that form groups
# The headings of --help, in their order, each with the commands that take its settings.
HEADINGS = {
    (PROTECT := "What to protect"): _GROUPING,
    (GROUPS := "Groups"): _GROUPING,
    (RELEASED := "Released values"): _GROUPING,
    (SCHEDULE := "Repeated releases"): _GROUPING,
    (MEASURED := "What is measured"): _GROUPING,
    (RELEASE := "The release"): ("run",),
    (APPROVAL := "Limits and checks before publishing"): ("run",),
    (JOB_FILE := "Job file"): (*_GROUPING, "verify"),
    (READING := "Reading the input (detected unless given)"): (*_GROUPING, "inspect"),
    (MACHINE := "Memory, cores and clusters"): (*_GROUPING, "verify", "export", "inspect"),
    (STORAGE := "Remote storage"): (*_GROUPING, "verify", "export", "inspect"),
    (SHOWN := "What is shown"): (*_GROUPING, "verify", "export", "inspect"),
}


@dataclass(frozen=True)
class Option:
    """What a field needs, besides its name, type and default, to be a setting.

    A field of `bool` is a switch, a `Literal` a choice, and a tuple or a dict is repeatable.
    """

    heading: str
    help: str
    metavar: str = ""
    spelling: Spelling | None = None  # without one, only the field's own type is taken
    _: KW_ONLY
    flags: tuple[str, ...] = ()  # if not the field's name with dashes
    commands: tuple[str, ...] = ()  # if not those of the heading
    default: str = ""  # in words, for a default that is worked out when the job runs
    sweep: tuple[Any, ...] | None = None  # if `sweep` compares a list of values: its default


class Rule(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How one column is protected.

    `keep`, `above` and `below` stay text until the column's type is known.
    """

    name: Name
    k: Annotated[
        int,
        Meta(ge=1, le=MAX_K),
        Option(
            GROUPS, "The least number of records in a group.", "K", flags=("-k",), sweep=(3, 5, 10)
        ),
    ] = 3
    by: Annotated[
        tuple[Name, ...],
        Option(
            GROUPS,
            "Form groups only among rows that agree in this column (a stratum).",
            "NAME",
            TEXTS,
        ),
    ] = ()
    small_strata: Annotated[
        Literal["error", "suppress"],
        Option(GROUPS, "For a stratum that cannot form a group: stop, or release nulls."),
    ] = "error"
    weight: Annotated[
        Name | None, Option(GROUPS, "Weight the means and the loss by this column.", "NAME")
    ] = None
    keep: Annotated[
        tuple[str, ...], Option(PROTECT, "Leave this value as it is, such as 0.", "VALUE", VALUES)
    ] = ()
    above: Annotated[
        str | None,
        Option(
            PROTECT,
            "Protect only the values strictly above X, or each stratum's top from X%.",
            "X|X%",
            spellings.AMOUNT,
        ),
    ] = None
    below: Annotated[
        str | None,
        Option(
            PROTECT,
            "Protect only the values strictly below X, or each stratum's bottom X%.",
            "X|X%",
            spellings.AMOUNT,
        ),
    ] = None
    statistic: Annotated[Statistic, Option(RELEASED, "What is released for a group.")] = "mean"
    method: Annotated[
        Literal["optimal", "fixed", "single"],
        Option(
            GROUPS, "The least loss, groups of k as a baseline, or one group per stratum or tail."
        ),
    ] = "optimal"
    decimals: Annotated[
        Annotated[int, Meta(ge=-18, le=18)] | None,
        Option(RELEASED, "Round released values to N decimals, half to even.", "N"),
    ] = None
    keep_type: Annotated[bool, Option(RELEASED, "Give released values the input's type.")] = False
    min_spread: Annotated[
        str | None,
        Option(
            GROUPS,
            "Each group's greatest and least value differ by at least X, or by X% of the larger.",
            "X|X%",
            spellings.AMOUNT,
            sweep=(),
        ),
    ] = None
    p_percent: Annotated[
        str | None,
        Option(
            GROUPS,
            "A group's total, less its two largest values, is at least P% of the largest.",
            "P",
            spellings.PERCENT,
        ),
    ] = None
    unit: Annotated[
        tuple[Name, ...],
        Option(
            GROUPS,
            "Rows that agree in this column are one record, such as a household.",
            "NAME",
            TEXTS,
        ),
    ] = ()
    digits: Annotated[
        Annotated[int, Meta(ge=1, le=15)] | None,
        Option(RELEASED, "Round released values to N significant digits, half to even.", "N"),
    ] = None
    border: Annotated[
        tuple[str, ...],
        Option(GROUPS, "No group holds both a value below X and one at or above it.", "X", VALUES),
    ] = ()
    noise: Annotated[
        str | None,
        Option(
            SCHEDULE,
            "First multiply each value by its record's permanent, secret factor, within 1 ± X%.",
            "X%",
            spellings.NOISE,
            sweep=(),
        ),
    ] = None
    noise_key: Annotated[
        tuple[Name, ...],
        Option(
            SCHEDULE,
            "A column that identifies a record from release to release.",
            "NAME",
            TEXTS,
            default="the key of --unit",
        ),
    ] = ()
    block: Annotated[
        Name | None,
        Option(
            GROUPS,
            "With joint: the columns of one block share a grouping.",
            "NAME",
            commands=("column",),
        ),
    ] = None

    @property
    def has_tail(self) -> bool:
        return self.above is not None or self.below is not None

    @property
    def group_rules(self) -> list[GroupRule]:
        """Those that a group must meet besides its size."""
        given = {kind: getattr(self, kind.key) for kind in GROUP_RULES}
        return [kind(value) for kind, value in given.items() if value is not None]

    def for_footer(self) -> dict[str, Any]:
        """The fields up to `keep_type`, and any later one that is not at its default.

        Earlier versions refuse a footer with a field that they do not know. That is right only
        for a release that uses it.
        """
        always = self.__struct_fields__.index("keep_type")
        return {
            field.name: getattr(self, field.name)
            for place, field in enumerate(_RULE_FIELDS)
            if place <= always or getattr(self, field.name) != field.default
        }


_RULE_FIELDS = msgspec.structs.fields(Rule)  # too slow to look up for each file of a release


class CsvOptions(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Overrides of what is detected in a CSV file. None means: detect."""

    separator: Annotated[
        str | None, Option(READING, "CSV: the field separator, or tab.", "CHAR")
    ] = None
    quote: Annotated[str | None, Option(READING, "CSV: the quote character, or none.", "CHAR")] = (
        None
    )
    encoding: Annotated[
        str | None, Option(READING, "The encoding of text, such as utf-8 or windows-1252.", "NAME")
    ] = None
    line_end: Annotated[
        Literal["lf", "crlf", "cr"] | None, Option(READING, "CSV: what ends a line.")
    ] = None
    quoted_newlines: Annotated[
        bool | None, Option(READING, "CSV: whether cells hold line breaks.")
    ] = None
    skip_rows: Annotated[
        Annotated[int, Meta(ge=0)] | None,
        Option(READING, "CSV, Excel: the number of lines above the header.", "N"),
    ] = None
    empty_rows: Annotated[
        Literal["skip", "keep"] | None,
        Option(READING, "CSV, Excel: pass over empty rows, or read them as nulls."),
    ] = None
    decimal_mark: Annotated[
        Literal[".", ","] | None, Option(READING, "CSV, Excel: the decimal mark.")
    ] = None
    thousands: Annotated[
        str | None, Option(READING, "CSV, Excel: the thousands separator, or none.", "CHAR")
    ] = None
    currency: Annotated[
        str | None, Option(READING, "CSV, Excel: the currency sign beside amounts.", "SIGN")
    ] = None
    missing: Annotated[
        tuple[str, ...] | None,
        Option(READING, "CSV, Excel: a missing code, in place of the usual ones.", "TEXT", TEXTS),
    ] = None
    date_format: Annotated[
        str | None, Option(READING, "CSV, Excel: such as %d/%m/%Y.", "FORMAT")
    ] = None
    text: Annotated[
        tuple[Name, ...], Option(READING, "CSV, Excel: keep this column as text.", "NAME", TEXTS)
    ] = ()
    also_missing: Annotated[
        tuple[str, ...],
        Option(
            READING, "CSV, Excel: one more missing code among numbers and dates.", "TEXT", TEXTS
        ),
    ] = ()
    skip_last: Annotated[
        Annotated[int, Meta(ge=0, le=200)] | None,
        Option(
            READING, "CSV, Excel: leave out this many closing rows, such as a total or a note.", "N"
        ),
    ] = None
    keep_total_rows: Annotated[
        bool, Option(READING, "CSV, Excel: rows that look like totals are records.")
    ] = False
    skip_first: Annotated[
        Annotated[int, Meta(ge=0, le=200)] | None,
        Option(
            READING, "CSV, Excel: leave out this many rows below the header, such as labels.", "N"
        ),
    ] = None
    skip_line: Annotated[
        tuple[str, ...],
        Option(READING, "CSV, Excel: leave out line N, or lines N-M.", "[FILE:]N", spellings.LINES),
    ] = ()
    skip_repeated_headers: Annotated[
        bool, Option(READING, "CSV, Excel: leave out the rows that repeat the header.")
    ] = False
    names: Annotated[
        tuple[str, ...],
        Option(
            READING,
            "CSV, Excel: the columns' names, if there is no header.",
            "A,B,C",
            spellings.NAMES,
        ),
    ] = ()
    column_name: Annotated[
        tuple[str, ...],
        Option(READING, "CSV, Excel: give the Nth column this name.", "N=NAME", TEXTS),
    ] = ()
    row_names: Annotated[
        bool | None, Option(READING, "CSV: whether the header lacks a cell for the first column.")
    ] = None
    pad_rows: Annotated[bool, Option(READING, "CSV: fill up short rows with empty cells.")] = False
    backslash_escapes: Annotated[
        bool, Option(READING, "CSV: a quote inside a quoted cell follows a backslash.")
    ] = False
    allow_stray_bytes: Annotated[
        bool, Option(READING, "CSV: read bytes that do not fit the encoding as Windows-1252.")
    ] = False
    assume_utc: Annotated[
        bool, Option(READING, "CSV, Excel: times without a zone, among times with one, are UTC.")
    ] = False
    mixed_files: Annotated[
        bool, Option(READING, "CSV, Excel: each file spells numbers and dates in its own way.")
    ] = False


def _for_fsspec(flag: str, urls: str) -> Option:
    return Option(
        STORAGE, f"An fsspec option for {urls}.", "KEY=VALUE", STORAGE_OPTIONS, flags=(flag,)
    )


class Resources(Struct, frozen=True, kw_only=True):
    """Where and in how much room a job runs. None of it changes a released value."""

    memory: Annotated[
        Positive | None,
        Option(
            MACHINE,
            "The peak memory of one process, such as 1GB.",
            "SIZE",
            SIZE,
            default="half the machine's",
        ),
    ] = None
    workers: Annotated[
        Positive | None,
        Option(MACHINE, "The number of local threads.", "N", default="the usable cores"),
    ] = None
    chunk_rows: Annotated[
        Positive | None,
        Option(MACHINE, "The rows that one task takes.", "N", default="what fits in memory"),
    ] = None
    work_dir: Annotated[
        Name | None,
        Option(MACHINE, "Where scratch files go. They hold original values.", "PATH", PATH),
    ] = None
    scheduler: Annotated[
        Name | None, Option(MACHINE, "Run on the Dask cluster at this address.", "ADDRESS", PATH)
    ] = None
    scheduler_file: Annotated[
        Name | None, Option(MACHINE, "Run on the Dask cluster that this file names.", "FILE", PATH)
    ] = None
    retry_for: Annotated[
        float | None,
        Option(
            STORAGE,
            "How long a failing request to a URL is tried again, such as 10m.",
            "DURATION",
            spellings.DURATION,
            default="five tries",
        ),
    ] = None
    storage_options: Annotated[dict[str, Any], _for_fsspec("--storage-option", "every URL")] = {}
    input_storage_options: Annotated[
        dict[str, Any], _for_fsspec("--input-storage-option", "the input only")
    ] = {}
    output_storage_options: Annotated[
        dict[str, Any], _for_fsspec("--output-storage-option", "the output only")
    ] = {}
    work_storage_options: Annotated[
        dict[str, Any], _for_fsspec("--work-storage-option", "the work folder only")
    ] = {}

    def __repr__(self) -> str:
        return "Resources(...)"  # storage options and URLs can hold credentials


class Settings(Struct, frozen=True, kw_only=True):
    """Everything that one job was asked to do."""

    input: Name
    output: Name | None = None
    rules: tuple[Rule, ...]
    joint: Annotated[
        Joint | None, Option(GROUPS, "Form one grouping for all the protected columns.")
    ] = None
    totals: Annotated[
        dict[str, str],
        Option(
            PROTECT,
            "Recompute this column from the released values of its components.",
            "NAME=A+B-C",
            spellings.FORMULAS,
            flags=("--total",),
        ),
    ] = {}
    partition_by: Annotated[
        tuple[Name, ...],
        Option(
            RELEASE, "Write a folder for each value of this column, as Hive does.", "NAME", TEXTS
        ),
    ] = ()
    drop: Annotated[
        tuple[Name, ...], Option(PROTECT, "Leave this column out of the release.", "NAME", TEXTS)
    ] = ()
    pass_through: Annotated[
        tuple[Name, ...] | None,
        Option(
            PROTECT,
            "Release this column as it is. Then any column that is not named stops the run.",
            "NAME",
            TEXTS,
        ),
    ] = None
    drop_others: Annotated[
        bool,
        Option(PROTECT, "Drop every column that is neither protected nor in --pass-through."),
    ] = False
    compression: Annotated[
        Literal["snappy", "zstd", "gzip", "lz4", "none"] | None,
        Option(RELEASE, "How the files are compressed.", default="as the input, or else snappy"),
    ] = None
    keep_metadata: Annotated[
        bool,
        Option(RELEASE, "Carry over the field metadata of the columns that are not protected."),
    ] = False
    secret_file: Annotated[
        Name | None,
        Option(
            SCHEDULE,
            "The local file that holds the secret of --noise.",
            "FILE",
            PATH,
            commands=(*HEADINGS[SCHEDULE], "verify"),
            default="the variable MICROAGG_SECRET",
        ),
    ] = None
    series: Annotated[
        Name | None,
        Option(SCHEDULE, "Refuse to run unless the secret and the noise give this series.", "ID"),
    ] = None
    secret: Secret | None = None  # as it was read, if any column has noise
    sheet: Annotated[Name | None, Option(READING, "Excel: the sheet's name.", "NAME")] = None
    format: Annotated[Format | None, Option(READING, "The input's format.")] = None
    table_version: Annotated[
        int | None,
        Option(
            READING,
            "Read this version of a Delta table, or this snapshot of an Iceberg table.",
            "N",
            commands=(*HEADINGS[READING], "verify"),
            default="the current one; for verify, the release's",
        ),
    ] = None
    where: Annotated[
        dict[str, str],
        Option(READING, "Read only the rows with this value.", "NAME=VALUE", spellings.CONDITIONS),
    ] = {}
    csv: CsvOptions = CsvOptions()
    resources: Resources = Resources()
    overwrite: Annotated[bool, Option(RELEASE, "Replace an earlier release at OUTPUT.")] = False
    rebuild: Annotated[
        bool, Option(RELEASE, "With --overwrite: make the release again though it is up to date.")
    ] = False
    known: Annotated[
        tuple[Name, ...],
        Option(
            MEASURED,
            "Measure how many records someone finds who knows this column.",
            "NAME",
            TEXTS,
            default="the protected columns and the strata",
        ),
    ] = ()
    compare_by: Annotated[
        tuple[Name, ...],
        Option(MEASURED, "Measure how far means move in this column's subgroups.", "NAME", TEXTS),
    ] = ()
    limits: Annotated[
        dict[str, float],
        Option(
            APPROVAL,
            "Publish only if the measure is at most this, such as share_linked=10%.",
            "MEASURE=VALUE",
            spellings.LIMITS,
            flags=("--limit",),
            commands=_GROUPING,
        ),
    ] = {}
    column_limits: dict[str, dict[str, float]] = {}  # the `limits` that columns set for themselves
    strict: Annotated[bool, Option(APPROVAL, "Publish only if there is no warning.")] = False
    allow: Annotated[
        tuple[Name, ...],
        Option(APPROVAL, "With --strict: accept the warnings of this code.", "CODE", TEXTS),
    ] = ()
    verify: Annotated[
        bool, Option(APPROVAL, "Publish only if the checks of verify --original pass.")
    ] = False
    audit: Annotated[
        Name | None,
        Option(
            APPROVAL,
            "The release's JSON record: run writes it, and verify checks the files against it.",
            "FILE",
            PATH,
            commands=("run", "verify"),
        ),
    ] = None
    dry_run: Annotated[
        bool, Option(RELEASE, "Check the input and show the plan. Write nothing.")
    ] = False
    report: Annotated[
        Name | None,
        Option(
            SHOWN,
            "Write an HTML report, for the data's holder only.",
            "FILE",
            PATH,
            commands=_GROUPING,
        ),
    ] = None

    def __repr__(self) -> str:
        return "Settings(...)"

    @property
    def protected(self) -> tuple[str, ...]:
        """The columns whose originals are secret, and that the release has in another form."""
        return (*(rule.name for rule in self.rules), *self.totals)

    @property
    def listed_columns(self) -> tuple[str, ...] | None:
        """The only columns that may be released as they are. None allows any."""
        return () if self.pass_through is None and self.drop_others else self.pass_through

    def drops(self, name: str) -> bool:
        """Whether a column of this name is left out, by --drop or by --drop-others."""
        if name in self.drop:
            return True
        return self.drop_others and name not in (*self.protected, *(self.pass_through or ()))

    @property
    def hidden_keys(self) -> tuple[str, ...] | None:
        """The keys whose folders no message may quote. None stands for all."""
        return None if self.drop_others else self.drop

    @property
    def limited_measures(self) -> set[str]:
        return set(self.limits).union(*self.column_limits.values())

    @property
    def needs_review(self) -> bool:
        """Whether even a release that is up to date must be measured or checked."""
        has_conditions = self.limited_measures or self.strict or self.verify
        return bool(has_conditions or self.known or self.compare_by or self.report or self.audit)

    @property
    def known_columns(self) -> tuple[str, ...]:
        """Those that an outsider is assumed to know."""
        strata = [name for rule in self.rules for name in rule.by if not self.drops(name)]
        return self.known or tuple(dict.fromkeys([*(rule.name for rule in self.rules), *strata]))

    @property
    def own_series(self) -> str | None:
        """The series that this job's release belongs to. None without noise."""
        return series_of(self.rules, self.secret) if self.secret else None

    @property
    def components(self) -> tuple[str, ...]:
        terms = [term for formula in self.totals.values() for term in spellings.terms_of(formula)]
        return tuple(dict.fromkeys(term.column for term in terms))

    @property
    def named_columns(self) -> tuple[str, ...]:
        """The columns that must occur exactly once in every file that has rows."""
        keys = [name for rule in self.rules for name in (*rule.by, *rule.unit, rule.weight) if name]
        keys += [name for rule in self.rules for name in rule.noise_key]
        keys += [*self.known, *self.compare_by]
        return tuple(
            dict.fromkeys(
                (*self.protected, *keys, *self.components, *self.partition_by, *self.where)
            )
        )


class _Call(Struct, frozen=True, kw_only=True):
    """The settings that are used up before a job starts, and so are no part of `Settings`."""

    columns: Annotated[
        tuple[Name, ...],
        Option(
            PROTECT, "A column to protect.", "NAME", spellings.COLUMNS, flags=("-c", "--column")
        ),
    ] = ()
    config: Annotated[
        Name | None,
        Option(JOB_FILE, "Read settings from this TOML file. Others win over it.", "FILE", PATH),
    ] = None
    var: Annotated[
        dict[str, str],
        Option(
            JOB_FILE,
            "Fill {KEY} in the job file's paths and filter.",
            "KEY=VALUE",
            spellings.TEXT_PAIRS,
        ),
    ] = {}
    json: Annotated[bool, Option(SHOWN, "Print the summary as one JSON object.")] = False
    quiet: Annotated[bool, Option(SHOWN, "Show no progress.")] = False


@dataclass(frozen=True)
class Setting:
    """One declaration, read from its field. `kind` is bool, int, float, str, tuple or dict."""

    name: str
    kind: type
    choices: tuple[str, ...]
    default: Any
    option: Option

    @property
    def flags(self) -> tuple[str, ...]:
        return self.option.flags or ("--" + self.name.replace("_", "-"),)

    @property
    def commands(self) -> tuple[str, ...]:
        return self.option.commands or HEADINGS[self.option.heading]

    @property
    def default_text(self) -> str:
        """Empty where the default is that nothing is given."""
        return self.option.default or str(self.default or "")


def _declared(*records: type[Struct]) -> Iterator[Setting]:
    for record in records:
        for field in msgspec.structs.fields(record):
            option = getattr(field.type, "__metadata__", [None])[-1]
            if isinstance(option, Option):
                kind = field.type.__origin__
                if NoneType in get_args(kind):
                    kind = get_args(kind)[0]
                kind = get_args(kind)[0] if get_origin(kind) is Annotated else kind
                choices = get_args(kind) if get_origin(kind) is Literal else ()
                default = None if field.default is msgspec.NODEFAULT else field.default
                base = str if choices else get_origin(kind) or kind
                yield Setting(field.name, base, choices, default, option)


SETTINGS = {one.name: one for one in _declared(_Call, Rule, Settings, CsvOptions, Resources)}
RULE_KEYS = tuple(key for key in Rule.__struct_fields__ if key != "name")
COLUMN_KEYS = (*RULE_KEYS, "limits")  # what a column can set for itself


def settings_of(command: str) -> list[Setting]:
    """Those that the command takes, in the order of their headings."""
    taken = [setting for setting in SETTINGS.values() if command in setting.commands]
    return sorted(taken, key=lambda setting: list(HEADINGS).index(setting.option.heading))


def series_of(rules: Sequence[Rule], secret: Secret) -> str | None:
    noisy = [(rule.name, rule.noise, rule.noise_key) for rule in rules if rule.noise]
    return secret.series(noisy) if noisy else None


def blocks_of(rules: Sequence[Rule], joint: Joint | None) -> list[tuple[Rule, ...]]:
    """The columns that share each grouping, in the order of their first."""
    if joint and not any(rule.block for rule in rules):
        return [tuple(rules)]
    blocks: dict[str | int, list[Rule]] = {}
    for place, rule in enumerate(rules):
        blocks.setdefault(rule.block or place, []).append(rule)
    return list(map(tuple, blocks.values()))
