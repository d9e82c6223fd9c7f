"""The record in each footer of a release. It is published, so it holds public parameters only."""

import hashlib
import hmac
import uuid
from collections.abc import Sequence
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq
from msgspec import Struct

from microagg_dist.settings.declarations import CsvOptions, Joint, Rule, Settings
from microagg_dist.storage.store import Entry, StorageError, Store

KEY = b"microagg"
FORMAT = 1
SUCCESS = "_SUCCESS"
# Any other setting counts as content: a release wrongly taken for up to date is the worse fault.
_NOT_CONTENT = (
    *("input", "output", "format", "resources", "overwrite", "rebuild", "dry_run", "report"),
    "table_version",  # the files that are read stand for it
    *("secret_file", "secret", "series"),  # the digest has the series that they come to
    *("known", "compare_by", "limits", "column_limits", "strict", "allow", "verify", "audit"),
)


class ReleaseRecord(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What all the files of one release share."""

    salt: str
    digest: str  # of the settings and of the input files' names, sizes and versions
    rows: int
    slices: int
    columns: tuple[Rule, ...]
    joint: Joint | None
    partition_by: tuple[str, ...]
    dropped: tuple[str, ...]  # on request, or as a pandas index that repeats a protected column
    input_format: str
    csv: CsvOptions
    totals: tuple[tuple[str, str], ...] = ()  # each with its sum, after those that it uses
    sheet: str | None = None
    pass_through: tuple[str, ...] | None = None  # if the job lists its unprotected columns
    series: str | None = None  # with noise. It tests a guess at the secret, and nothing less
    keeps_compression: bool = False  # copied columns are compressed as they were in the input
    where: tuple[tuple[str, str], ...] = ()
    table_version: int | None = None  # of a Delta table, or an Iceberg snapshot's id
    table_schema: int | None = None  # the id of the Iceberg schema that it was read in


class Footer(Struct, frozen=True, kw_only=True):
    """One file. A slice is a run of the input's rows; its files are its parts, numbered from 0.

    Without `partition_by`, a slice's parts hold its rows in order. With it, the parts in one
    folder hold that partition's rows of the slice in order.
    """

    format: int = FORMAT
    release: ReleaseRecord
    slice: int
    slice_start: int
    slice_rows: int
    part: int
    part_rows: int
    last_part: bool


class LaterFooter(Struct, frozen=True):
    """A footer with a format or a setting that only a later version knows."""

    format: int


def content_digest(salt: str, settings: Settings, inputs: Sequence[Entry]) -> str:
    """Equal for two jobs that make the same release. The salt stops a search for the names.

    Settings at their defaults are left out, so that a new setting outdates no earlier release.
    """
    rules = sorted(settings.rules, key=lambda rule: "" if settings.joint else rule.name)
    chosen = _chosen(msgspec.structs.replace(settings, drop=tuple(sorted(settings.drop))))
    if settings.pass_through:
        chosen["pass_through"] = sorted(settings.pass_through)
    content = {key: value for key, value in chosen.items() if key not in _NOT_CONTENT} | {
        "rules": [_chosen(rule) for rule in rules],
        # A file that shows no version is never taken for unchanged.
        "inputs": [(ascii(e.name), e.size, e.version or uuid.uuid4().hex) for e in inputs],
    }
    if series := settings.own_series:
        content["series"] = series
    text = msgspec.json.encode(content, order="sorted")
    return hmac.new(salt.encode(), text, hashlib.sha256).hexdigest()


def is_made_by(record: ReleaseRecord, settings: Settings, inputs: Sequence[Entry]) -> bool:
    """Whether this job would make that release again."""
    spellings = [settings]
    if settings.compression == "snappy" and not record.keeps_compression:
        # The first releases were all Snappy by default, and so left it out of their digest.
        spellings.append(msgspec.structs.replace(settings, compression=None))
    return any(record.digest == content_digest(record.salt, one, inputs) for one in spellings)


def _chosen(record: Struct) -> dict[str, Any]:
    values = ((field, getattr(record, field.name)) for field in msgspec.structs.fields(record))
    return {field.name: value for field, value in values if value not in (field.default, {})}


def encode_footer(footer: Footer) -> bytes:
    plain = msgspec.to_builtins(footer)
    plain["release"]["columns"] = [rule.for_footer() for rule in footer.release.columns]
    return msgspec.json.encode(plain)


def read_record(store: Store, entry: Entry) -> Footer | LaterFooter | None:
    """None for a file that this package did not write, or that is damaged."""
    with store.open(entry.name, entry.size) as file:
        try:
            metadata = pq.read_metadata(file)
        except StorageError:
            raise
        except (pa.ArrowException, OSError):
            return None
    text = (metadata.metadata or {}).get(KEY, b"")
    try:
        version = msgspec.json.decode(text, type=LaterFooter)
        footer = version if version.format > FORMAT else msgspec.json.decode(text, type=Footer)
    except msgspec.DecodeError as error:
        return LaterFooter(FORMAT + 1) if "unknown field" in str(error) else None
    # A footer survives a read and a write, so a file made from a release can carry one.
    return None if isinstance(footer, Footer) and footer.part_rows != metadata.num_rows else footer


def is_whole(footers: Sequence[Footer]) -> bool:
    """Whether these are all the files of one release, each once."""
    if not footers or any(footer.release != footers[0].release for footer in footers):
        return False
    expected = (0, 0)
    for footer in sorted(footers, key=lambda footer: (footer.slice, footer.part)):
        if (footer.slice, footer.part) != expected:
            return False
        expected = (footer.slice + 1, 0) if footer.last_part else (footer.slice, footer.part + 1)
    release = footers[0].release
    return expected == (release.slices, 0) and sum(f.part_rows for f in footers) == release.rows
