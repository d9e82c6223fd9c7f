"""What the write stage is to make: the release's record, its schema and its values."""

import secrets
from collections.abc import Sequence

import pyarrow as pa

from microagg_dist.errors import InputError
from microagg_dist.pipeline.solve import Job, Solved
from microagg_dist.pipeline.stages.trace import released_tape
from microagg_dist.pipeline.stages.write import Released, Target
from microagg_dist.settings import Settings
from microagg_dist.storage.release import scrub
from microagg_dist.storage.release.footer import ReleaseRecord, content_digest
from microagg_dist.storage.source.listing import Listing
from microagg_dist.storage.stores.store import Store


def target_of(
    job: Job, settings: Settings, listing: Listing, staging: Store, dropped: Sequence[str]
) -> Target:
    for name in settings.partition_by:
        if name in dropped:
            raise InputError(
                f"--partition-by {name!r} names a pandas index that repeats a protected column, so "
                "the folders' names would be original values. Partition by another column."
            )
    salt = job.runner.remember("salt", secrets.token_hex(16), str)
    record = ReleaseRecord(
        salt=salt,
        digest=content_digest(salt, settings, listing.entries),
        rows=job.rows,
        slices=len(job.slices),
        columns=settings.rules,
        joint=settings.joint,
        partition_by=settings.partition_by,
        dropped=tuple(dropped),
        input_format=listing.format,
        csv=settings.csv,
    )
    return Target(staging, _release_schema(job, record), record, settings.compression)


def released_of(job: Job, solved: Solved) -> Released:
    partition, loss, _ = solved.solutions[0]
    complete = [not loss.suppressed and not any(s.extent.gaps) for s in solved.scanned.slices]
    return Released(solved.pieces, released_tape(partition), complete)


def _release_schema(job: Job, record: ReleaseRecord) -> pa.Schema:
    reader = job.slices[0].reader
    codecs = {codec.name: codec for grouping in job.groupings for codec in grouping.codecs}
    suppressing = {rule.name for rule in record.columns if rule.small_strata == "suppress"}
    in_folders = () if record.partition_by else reader.partition_keys
    schema = pa.schema(
        scrub.protected_field(field, codecs[field.name].released_type, field.name in suppressing)
        if field.name in codecs
        else scrub.clean_field(field)
        for field in reader.schema
        if field.name not in (*record.dropped, *in_folders)
    )
    changed = {name for name in codecs if schema.field(name).type != reader.schema.field(name).type}
    stored = [name for name in schema.names if name not in record.partition_by]
    return schema.with_metadata(scrub.pandas_metadata(reader.schema, stored, changed))
