"""The audit record: what was released, from what and how. It is for the data's holder.

It holds no original value of a protected or dropped column, no credential and no secret. Its
list of files lets `verify --audit` tell whether a release is still the one that was approved.
"""

import datetime
import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
from msgspec import Struct

from microagg_dist._version import __version__
from microagg_dist.errors import InputError
from microagg_dist.readers.hive import without_key_values
from microagg_dist.readers.listing import Listing
from microagg_dist.results import Summary
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.tasks import stop_if_asked
from microagg_dist.settings.declarations import SETTINGS, Settings
from microagg_dist.storage.credentials import public_url
from microagg_dist.storage.store import BLOCK_BYTES, MissingFileError, Store

FORMAT = 1


class ReleasedFile(Struct, frozen=True):
    name: str
    size: int
    sha256: str


class _FileList(Struct, frozen=True):
    """The part of an audit record that a release is held against."""

    audit_format: int
    files: list[ReleasedFile]


def hash_files(runner: Runner, store: Store, sizes: Mapping[str, int]) -> list[ReleasedFile]:
    files = sorted(sizes.items())
    return runner.run("hash", _hash_file, [(store, name, size) for name, size in files])


def _hash_file(store: Store, name: str, size: int) -> ReleasedFile:
    digest = hashlib.sha256()
    buffer = memoryview(bytearray(min(size, BLOCK_BYTES)))
    for offset in range(0, size, BLOCK_BYTES):
        stop_if_asked()
        piece = buffer[: size - offset]
        store.read_into(name, offset, piece)
        digest.update(piece)
    return ReleasedFile(name, size, digest.hexdigest())


def audit_record(
    settings: Settings, listing: Listing, summary: Summary, files: Sequence[ReleasedFile]
) -> bytes:
    hidden = settings.hidden_keys
    secret_keys = None if hidden is None else [*settings.protected, *hidden]

    def shown(path: str) -> str:
        """A folder may be named after a value of a secret column."""
        return without_key_values(f"{public_url(path)}/", secret_keys).removesuffix("/")

    figures = summary.to_dict()
    record = {
        "audit_format": FORMAT,
        "version": __version__,
        "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "settings": _settings(settings),
        "input": {
            "path": shown(settings.input),
            "format": listing.format,
            "table_version": listing.table_version,
            "files": [
                {
                    "name": without_key_values(entry.name, secret_keys),
                    "size": entry.size,
                    "version": entry.version,
                }
                for entry in listing.files
            ],
        },
        "output": public_url(str(settings.output)),
        "measures": {key: figures[key] for key in figures if key not in _NO_MEASURES},
        "limits": figures["limits"],
        "warnings": [
            {"code": code, "text": text}
            for code, text in zip(summary.warning_codes, summary.warnings, strict=True)
        ],
        "checks": summary.checks,
        "files": msgspec.to_builtins(files),
    }
    return json.dumps(record, indent=2).encode() + b"\n"


# The fields of a summary that tell of the run, or that have a place of their own in the record.
_NO_MEASURES = (
    *("seconds", "stages", "reused_tasks", "reswept_rows", "copied_bytes", "encoded_bytes"),
    *("up_to_date", "dry_run", "plan", "detected"),
    *("limits", "broken_limits", "warnings", "warning_codes", "checks"),
)


def _settings(settings: Settings) -> dict[str, Any]:
    """As the keys of a job file. Those of `Resources` change no value, and can hold credentials."""
    columns = {rule.name: {"k": rule.k} | _given(rule) for rule in settings.rules}
    for name, limits in settings.column_limits.items():
        columns[name]["limits"] = limits
    given = _given(settings) | _given(settings.csv)
    texts = {key: public_url(value) for key, value in given.items() if isinstance(value, str)}
    return {"columns": columns} | given | texts


def _given(record: Struct) -> dict[str, Any]:
    """The declared settings in it that are not at their defaults."""
    given = {}
    for field in msgspec.structs.fields(record):
        value = getattr(record, field.name)
        if field.name in SETTINGS and value not in (field.default, {}):
            given[field.name] = msgspec.to_builtins(value)
    return given


def audited_files(store: Store) -> list[ReleasedFile]:
    """The files that the audit record at the root of `store` lists."""
    try:
        # Not msgspec's own parser: a record may have been saved again with a mark or as UTF-16.
        listed = msgspec.convert(json.loads(store.read("")), _FileList)
    except MissingFileError:
        raise InputError(f"There is no audit record at {store.label()}. Check the path.") from None
    except ValueError:
        raise InputError(
            f"{store.label()} is no audit record. Name the file that microagg run --audit wrote."
        ) from None
    if listed.audit_format > FORMAT:
        raise InputError(f"A later version wrote {store.label()}. Upgrade microagg-dist.")
    return listed.files
