"""The input formats: how each is recognised and what reads it. Tells data from side files."""

import importlib
import re
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from microagg_dist.errors import InputError
from microagg_dist.settings.declarations import SETTINGS, CsvOptions, Settings
from microagg_dist.storage.store import Entry, Store

_CSV_OPTIONS = CsvOptions.__struct_fields__
_ONLY_FOR_TEXT = (
    "separator",
    "quote",
    "encoding",
    "line_end",
    "quoted_newlines",
    "allow_stray_bytes",
    "backslash_escapes",
)


class FileFormat(NamedTuple):
    title: str
    reader: str | None  # the module behind `interface`; None if the files are read in place
    extension: str = "(?!)"  # a pattern for the end of a name in lower case
    magic: bytes = b"(?!)"  # a pattern for the first bytes
    options: tuple[str, ...] = ()  # the reading options that apply to it
    extra: str | None = None  # which installs its library
    reserves: bool = False  # its reader always calls `Request.reserve`

    @property
    def short_title(self) -> str:
        return self.title.split()[0]


# The keys are the values of --format, which `settings.Format` lists for the help and for types.
FORMATS = {
    "parquet": FileFormat(
        "Parquet",
        None,
        r"\.(parquet|parq|pq|pqt)(\.(snappy|gzip|zstd|lz4|brotli))?$",
        rb"PAR[1E]",
        reserves=True,
    ),
    "csv": FileFormat(
        "CSV",
        "csv.reader",
        r"\.(csv|tsv|txt|tab|psv)(\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip))?$",
        options=_CSV_OPTIONS,
    ),
    "stata": FileFormat(
        "Stata file",
        "labelled.stata",
        r"\.dta$",
        rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00",
        ("encoding",),
        "stata",
        reserves=True,
    ),
    "spss": FileFormat(
        "SPSS file",
        "labelled.spss",
        r"\.z?sav$",
        rb"\$FL[23]|.{8}ENCRYPTEDSAV",
        ("encoding",),
        "spss",
    ),
    "sas": FileFormat(
        "SAS file",
        "labelled.sas",
        r"\.(sas7bdat|xpt)$",
        rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}|\*\*COMPRESSED\*\*",
        ("encoding",),
        "sas",
    ),
    "excel": FileFormat(
        "Excel workbook",
        "excel.reader",
        r"\.xls[xm]$",
        rb"PK\x03\x04.{26}(\[Content_Types\]|_rels/|docProps/|xl/)",
        ("sheet", *(key for key in _CSV_OPTIONS if key not in _ONLY_FOR_TEXT)),
        "excel",
        reserves=True,
    ),
    # `listing` recognises these two.
    "delta": FileFormat("Delta table", "lakehouse.delta", extra="delta", reserves=True),
    "iceberg": FileFormat("Iceberg table", "lakehouse.iceberg", extra="iceberg", reserves=True),
    "frame": FileFormat("DataFrame", "frames"),
}

_HEAD_BYTES = 512
_STAGING_FOLDER = r"_temporary|_impala_insert_staging|__magic.*|\.(spark|hive)-staging.*"
_SIDE_FOLDER = re.compile(
    rf"{_STAGING_FOLDER}|_spark_metadata|_symlink_format_manifest|__MACOSX|__pycache__"
    r"|\.(git|svn|hg|snapshots?|zfs|ipynb_checkpoints|Trash.*)|lost\+found"
)
_SIDE_FILE = re.compile(
    r"_success|_(common_)?metadata|_(committed|started)_\w+|.*\.crc|.*_\$folder\$|\._.*|~\$.*"
    r"|thumbs\.db|desktop\.ini|(readme|licen[cs]e)(\.(md|txt|rst))?",
    re.IGNORECASE,
)
_DOCUMENT_NAME = re.compile(
    r"\.(md|rst|pdf|docx?|html?|json|ya?ml|toml|xml|log|png|jpe?g|svg|py|r|sql|sh|ipynb"
    r"|sas|sas7b(cat|ndx)|do|sps|spv|md5|sha1|sha256|manifest)$|(^|/)manifest$"
)
_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18")
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")

# The formats without a reader: their extensions, their first bytes, and the way out.
_FOREIGN = {
    "an old, binary or encrypted Excel or an OpenDocument": (
        r"\.(xlsb?|ods)$",
        rb"\xd0\xcf\x11\xe0|PK\x03\x04.*opendocument",
        "Save it as .xlsx without a password, or as CSV.",
    ),
    "an SPSS portable": (r"\.por$", rb"(?!)", "Open it in SPSS or PSPP, and save it as .sav."),
    "an ORC": (
        r"\.orc$",
        rb"ORC[\x00-\x08\x0b\x0e-\x1f]",
        "Convert it with pandas.read_orc(...).to_parquet(...).",
    ),
    "an Arrow": (
        r"\.(arrow|feather)$",
        rb"ARROW1\x00",
        "Convert it with pandas.read_feather(...).to_parquet(...).",
    ),
    "an Avro": (
        r"\.avro$",
        rb"Obj\x01",
        "Convert it with polars.read_avro(...).write_parquet(...).",
    ),
    "a JSON": (
        r"\.(json|jsonl|ndjson)(\.gz)?$",
        rb"(?!)",
        "Convert it with duckdb.read_json(...).write_parquet(...).",
    ),
    "an R": (r"\.(rds|rda|rdata)$", rb"(?!)", "In R, save the table with arrow::write_parquet()."),
}


def check_options(kind: FileFormat, settings: Settings) -> None:
    """Refuse a reading option that is meant for another format."""
    unset = CsvOptions()
    given = [key for key in _CSV_OPTIONS if getattr(settings.csv, key) != getattr(unset, key)]
    if settings.sheet is not None:
        given.append("sheet")
    for key in given:
        if key not in kind.options:
            titles = [other.short_title for other in FORMATS.values() if key in other.options]
            raise InputError(
                f"{SETTINGS[key].flags[-1]} is for {', '.join(titles)}, but the input is "
                f"{kind.short_title}. Leave it out."
            )


def load_reader(kind: FileFormat) -> ModuleType:
    """Raises InputError, with the command that installs it, if the reader's library is missing."""
    try:
        return importlib.import_module(f"microagg_dist.readers.{kind.reader}")
    except ImportError as error:
        if kind.extra is None:
            raise
        raise InputError(
            f"Reading this {kind.title} needs the extra {kind.extra!r} ({error}). Install it "
            f"with pip install 'microagg-dist[{kind.extra}]', on every worker too."
        ) from None


def is_side_folder(name: str) -> bool:
    """Whether a tool made this folder for its own use."""
    return _SIDE_FOLDER.fullmatch(name) is not None


def is_staging_folder(name: str) -> bool:
    """Whether a job keeps files in this folder until it commits them."""
    return re.fullmatch(_STAGING_FOLDER, name) is not None


def choose_data(
    store: Store, entries: Sequence[Entry], given: str | None
) -> tuple[list[Entry], str, list[str]]:
    """The data files among `entries`, their format, and those left out that might be data."""
    folders = {entry.name[:end] for entry in entries for end in _slashes(entry.name)}
    data = []
    doubtful = []
    for entry in entries:
        marks_folder = entry.name in folders and not entry.size
        if marks_folder or _is_side_file(entry):
            continue
        if not _is_hidden(entry.name) and not _DOCUMENT_NAME.search(entry.name.lower()):
            data.append(entry)
        elif entry.size:
            doubtful.append(entry.name)
    return data, detect_format(store, data, given), doubtful


def detect_format(store: Store, entries: Sequence[Entry], given: str | None) -> str:
    """The one format of these files. Raises InputError if they have none, or two."""
    if given is not None and given not in SETTINGS["format"].choices:
        raise InputError(f"--format takes {', '.join(SETTINGS['format'].choices)}.")

    if given == "delta" and entries:
        raise InputError(
            f"{store.label()} is no Delta table, as it has no _delta_log. Name the table's "
            "folder, or leave out --format."
        )
    if given == "iceberg" and entries:
        raise InputError(
            f"{store.label()} is no Iceberg table's metadata file. Name the current "
            "*.metadata.json, or leave out --format."
        )

    def detect(entry: Entry) -> str | None:
        return _format_of(store, entry, given, look=entry is entries[0])

    found = store.each(detect, entries)
    kinds = [kind for kind in FORMATS if (kind == given if given else kind in found)]
    if len(kinds) > 1:
        one, other = (f"{FORMATS[x].title} ({entries[found.index(x)].name})" for x in kinds[:2])
        raise InputError(
            f"{store.label()} holds both {one} and {other}. "
            "Name one kind with a glob such as '*.parquet', or move the other away."
        )
    return kinds[0] if kinds else "parquet"


def _slashes(name: str) -> list[int]:
    return [slash.start() for slash in re.finditer("/", name)]


def _is_side_file(entry: Entry) -> bool:
    *levels, last = entry.name.split("/")
    if any(map(is_side_folder, levels)) or _SIDE_FILE.fullmatch(last):
        return True
    return last.startswith(".") and _format_by_name(last) is None


def _is_hidden(name: str) -> bool:
    """Whether Spark, Hive and pyarrow would leave it out. `_key=1` is a partition."""
    *levels, last = name.split("/")
    return any(part.startswith(("_", ".")) for part in (last, *(x for x in levels if "=" not in x)))


def _format_by_name(name: str) -> str | None:
    return next((x for x in FORMATS if re.search(FORMATS[x].extension, name.lower())), None)


def _format_by_magic(head: bytearray) -> str | None:
    return next((x for x in FORMATS if re.match(FORMATS[x].magic, head, re.DOTALL)), None)


def _format_of(store: Store, entry: Entry, given: str | None, look: bool) -> str | None:
    """None where the file does not say: it is empty, or the format is given."""
    named = _format_by_name(entry.name)
    takes_it_on_trust = not look and not store.is_local and (named or given)
    if not entry.size or takes_it_on_trust:
        return named
    head = bytearray(min(entry.size, _HEAD_BYTES))
    store.read_into(entry.name, 0, memoryview(head))
    name = entry.name.lower()
    is_csv = named == "csv" and _is_text(head)  # its header may begin like another format
    is_binary_workbook = name.endswith(".xlsb")  # which begins like an .xlsx
    known = None if is_csv or is_binary_workbook else _format_by_magic(head)
    if known and given not in (None, known):
        raise InputError(
            f"{store.label(entry.name)} is {FORMATS[known].short_title}, but is to be read as "
            f"{given}. Leave out --format, or name other files."
        )
    if known:
        return known
    for kind, (extension, magic, way_out) in _FOREIGN.items():
        is_named_so = not given and re.search(extension, name)
        if is_named_so or re.match(magic, head, re.DOTALL):
            raise InputError(f"{store.label(entry.name)} is {kind} file. {way_out}")
    if named or given:
        return named
    if head.startswith((*_COMPRESSED, *_UTF16_MARKS, b"PK\x03\x04")) or _is_text(head):
        return "csv"
    raise InputError(
        f"{store.label(entry.name)} is neither Parquet nor CSV nor another known format. Convert "
        "it, leave it out with a glob, or say what it is with --format."
    )


def _is_text(head: bytearray) -> bool:
    return re.search(rb"[\x00\x02-\x08\x0e-\x19]", head) is None
