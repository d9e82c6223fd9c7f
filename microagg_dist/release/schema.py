"""The columns of a release: their types, the metadata that is kept, and warnings of the rest."""

import re
from collections.abc import Collection, Iterator, Sequence

import pyarrow as pa

from microagg_dist.columns import metadata
from microagg_dist.columns.arrays import has_levels, plain, plain_type, scalar
from microagg_dist.columns.labels import Labels, file_label, labels_of
from microagg_dist.columns.records import released_types
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers import geo_metadata, pandas_metadata, spark_metadata
from microagg_dist.readers.column_names import secret_behind
from microagg_dist.readers.hive import partition_of
from microagg_dist.readers.parquet.int96 import in_utc
from microagg_dist.readers.table import Reader
from microagg_dist.release.categories import with_categories
from microagg_dist.release.copied_columns import release_columns
from microagg_dist.release.record import ReleaseRecord
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Settings

_MOST_NAMES = 20
_TEXTS = (pa.string(), pa.large_string(), pa.string_view())
# Text that a reader of folder names would take for a number, a date, a truth value or a null.
_NOT_TEXT = re.compile(
    r"\s*([-+]?\.?\d[\d.:TZeE+\- ]*|0x[\da-f]+|[-+]?inf(inity)?|nan|true|false|null|)\s*", re.I
)


def covering_columns(job: PlannedJob, dropped: Collection[str]) -> list[str]:
    """The columns that hold the bounds of a dropped geometry. Those of a point are the point."""
    pairs = job.partitions[0].reader.notes.coverings
    return sorted({box for name, box in pairs if name in dropped and box not in dropped})


def release_schema(
    job: PlannedJob, settings: Settings, record: ReleaseRecord
) -> tuple[pa.Schema, list[Notice]]:
    """The release's columns, those of --partition-by too, with the metadata for its footers."""
    reader = job.partitions[0].reader
    types = released_types(reader.schema, job.groupings, dict(record.totals))
    secret = (*types, *record.dropped)
    nullable = {rule.name for rule in record.columns if rule.small_strata == "suppress"}
    nullable.update(dict(record.totals))
    in_folders, notices = ((), []) if record.partition_by else _folder_keys(job, record.dropped)
    carry = metadata.verbatim_field if settings.keep_metadata else metadata.clean_field
    fields = [
        metadata.protected_field(field, types[field.name], field.name in nullable)
        if field.name in types
        else carry(field)
        for field in reader.schema
        if field.name not in (*record.dropped, *in_folders)
    ]
    fields, about_categories = with_categories(job, record, fields, secret)
    fields, about_int96 = _with_int96(job, fields, types, record.partition_by)
    stored = pa.schema(field for field in fields if field.name not in record.partition_by)
    unprotected = set(stored.names).difference(types)
    verbatim = unprotected if settings.keep_metadata else set()
    schema = pa.schema(
        fields,
        pandas_metadata.for_release(reader.schema, stored, types)
        | geo_metadata.shared([reader.schema], unprotected)
        | spark_metadata.for_release(reader.schema, stored, types, verbatim)
        | file_label(reader.schema),
    )
    notices += [*about_categories, *about_int96, *_row_range_warnings(reader, secret)]
    notices += _loss_warnings(reader, schema, record, settings)
    return schema, [*notices, *_metadata_warning(reader, record, verbatim, types)]


def _folder_keys(job: PlannedJob, dropped: Collection[str]) -> tuple[Sequence[str], list[Notice]]:
    """The columns that only the release's folder names hold.

    Polars writes a partition key in the files as well, and pyarrow refuses such a folder. So the
    release has the key once: in the folder names if they give its values back, else in the files.
    """
    reader = job.partitions[0].reader
    twice = [x for x in reader.folder_keys if x not in (*reader.partition_keys, *dropped)]
    fitting = [name for name in twice if _fits_folders(job, reader.schema.field(name))]
    calls = [(part, fitting) for part in job.partitions if fitting]
    differing = set[str]().union(*job.runner.map("scan", "keys", _unlike_folders, calls))
    moved = [name for name in fitting if name not in differing]
    notices = []
    for name in twice:
        kind = reader.schema.field(name).type
        start = f"The input has {name!r} in both its files and its folder names"
        if name not in moved:
            text = f"{start}. The names would not give it back as it is, so only the files keep it."
            notices.append(Notice(Kind.CHANGED_TYPE, f"{text} The release has no folders for it."))
        elif kind not in (pa.int64(), pa.date32(), pa.bool_(), *_TEXTS):
            text = f"{start}. Only the names keep it, so its type, {kind}, is left to the reader."
            notices.append(Notice(Kind.CHANGED_TYPE, text))
    return (*reader.partition_keys, *moved), notices


def _fits_folders(job: PlannedJob, field: pa.Field) -> bool:
    kind = plain_type(field.type)
    if has_levels(field) or labels_of(field) != Labels():
        return False
    if kind not in _TEXTS:
        return bool(pa.types.is_integer(kind) or kind in (pa.date32(), pa.bool_()))
    names = (groups.name for part in job.partitions for groups in part.row_groups)
    texts = {dict(partition_of(name)).get(field.name) for name in names}
    return not any(text is not None and _NOT_TEXT.fullmatch(text) for text in texts)


def _unlike_folders(work: Scratch, part: InputPartition, keys: list[str]) -> set[str]:
    """The keys for which some row has another value than its folder's name."""
    differing = set()
    for groups in part.row_groups:
        texts = dict(partition_of(groups.name))
        for batch in part.read(groups, keys):
            for key in keys:
                array = plain(batch[key])
                try:
                    expected = pa.repeat(scalar(texts[key], array.type), len(array))
                except (pa.ArrowException, ValueError, OverflowError):
                    expected = None
                if expected is None or not array.equals(expected):
                    differing.add(key)
    return differing


def _with_int96(
    job: PlannedJob, fields: list[pa.Field], protected: Collection[str], keys: Collection[str]
) -> tuple[list[pa.Field], list[Notice]]:
    """INT96 stays where it is copied or is the only kind of timestamp: Arrow writes one kind."""
    reader = job.partitions[0].reader
    stored = {field.name for field in fields}.difference(keys)
    int96 = reader.int96 & stored
    if not int96 or not reader.timestamps & stored:
        return [metadata.as_int96(f) if f.name in int96 else f for f in fields], []
    int96 -= release_columns(pa.schema(fields), job.partitions, protected, copy=not keys).copied
    stuck = int96 & {*protected, *reader.int96_nanoseconds, *reader.timestamps}
    outcomes = (
        (int96 - stuck, "microseconds in UTC, which are the same instants to Spark."),
        (
            stuck,
            "timestamps without a zone, which Spark may refuse or show in local time. To avoid "
            "that, write the input with one kind of timestamp.",
        ),
    )
    notices = [
        Notice(
            Kind.CHANGED_TYPE,
            f"The input has INT96 timestamps beside others, so those of {_listed(names)} are "
            f"released as {outcome}",
        )
        for names, outcome in outcomes
        if names
    ]
    return [in_utc(f) if f.name in int96 - stuck else f for f in fields], notices


def _row_range_warnings(reader: Reader, secret: tuple[str, ...]) -> Iterator[Notice]:
    """pandas' record could name the range again, but Dask cannot read files whose record does."""
    for name in reader.notes.row_ranges:
        if behind := secret_behind(name, secret):
            text = f"repeats {behind!r}, so it is left out of the release."
        else:
            text = (
                "is a range, which is stored as no column, so it is not in the release. To keep "
                "it, save the input with to_parquet(index=True)."
            )
        yield Notice(Kind.DROPPED_COLUMN, f"The pandas index {name!r} {text}")


def _loss_warnings(
    reader: Reader, schema: pa.Schema, record: ReleaseRecord, settings: Settings
) -> Iterator[Notice]:
    """Of what describes a type, and yet cannot be carried over."""
    notes = reader.notes
    names = set(schema.names)
    for name, box in notes.coverings:
        is_dropped_unasked = box in record.dropped and not settings.drops(box)
        if name in record.dropped and is_dropped_unasked:
            text = f"Column {box!r} holds the bounds of {name!r}, so it is left out of the release."
            yield Notice(Kind.DROPPED_COLUMN, text)
    if lost := (notes.geometries & names) - geo_metadata.geometries(schema).keys():
        yield Notice(
            Kind.LOST_METADATA,
            f"The input's files do not agree on the coordinates or encoding of {_listed(lost)}, so "
            "the release does not declare a geometry there. Write the files with one CRS.",
        )
    if relabelled := notes.relabelled & names:
        yield Notice(
            Kind.LOST_METADATA,
            f"The input's files give different labels to the same code of {_listed(relabelled)}, "
            "so such a code has none in the release. Check that it means the same in all.",
        )
    if notes.column_levels and not pandas_metadata.has_column_levels(schema):
        yield Notice(
            Kind.LOST_METADATA,
            "The input's pandas columns have several levels, but not in all its files and folder "
            "names alike, so pandas reads the release's with one.",
        )
    keys = map(schema.field, record.partition_by)
    if bare := [f.name for f in keys if has_levels(f) or labels_of(f) != Labels()]:
        yield Notice(
            Kind.LOST_METADATA,
            f"Folder names hold only values, so --partition-by loses the labels or the order of "
            f"the levels of {_listed(bare)}.",
        )


def _metadata_warning(
    reader: Reader, record: ReleaseRecord, verbatim: set[str], protected: Collection[str]
) -> Iterator[Notice]:
    """The keys are not named: they are free text too."""
    names = reader.notes.columns.difference(record.dropped, verbatim)
    owners = [f"column{'s' * (len(names) > 1)} {_listed(names)}"] if names else []
    owners += ["the table as a whole"] if reader.notes.table else []
    if owners:
        can_keep = names.difference(protected, record.partition_by)
        yield Notice(
            Kind.LOST_METADATA,
            f"Metadata can hold original values, so that of {' and of '.join(owners)} is left out."
            + (" --keep-metadata publishes that of unprotected columns." if can_keep else ""),
        )


def _listed(names: Collection[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(map(repr, sorted(names)[:_MOST_NAMES])) + more
