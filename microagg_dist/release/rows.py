"""The rows of a release: the input's, with released values in place of the originals."""

from collections.abc import Sequence

import pyarrow as pa

from microagg_dist.columns.batches import Batches, without_columns
from microagg_dist.columns.totals import add_up
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.released import (
    ReleasedPart,
    ReleasedStream,
    inputs_of_parts,
)
from microagg_dist.readers.table import RowGroups
from microagg_dist.release.record import ReleaseRecord
from microagg_dist.runtime.tasks import stop_if_asked
from microagg_dist.settings.spellings import terms_of

_CACHED_ROWS = 1 << 17


def release_row_groups(
    part: InputPartition,
    groups: RowGroups,
    streams: list[ReleasedStream],
    wanted: list[str],
    schema: pa.Schema,
    record: ReleaseRecord,
) -> Batches:
    """The schema's columns as they are released. Only `wanted` are read from the input."""
    totals = {name: terms_of(text) for name, text in record.totals}
    # Released values are not counted in the reader's budget, so take a long batch in steps.
    step = min(max(part.io_bytes // (32 * len(schema)), 1), _CACHED_ROWS)
    for batch in _originals(part, groups, wanted, step):
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        for stream in streams:
            columns |= stream.release(batch)
        for name, terms in totals.items():
            columns[name] = add_up(name, terms, columns, schema.field(name).type)
        yield pa.RecordBatch.from_arrays([columns[name] for name in schema.names], schema=schema)


def needed_originals(
    shares: Sequence[ReleasedPart], schema: pa.Schema, record: ReleaseRecord
) -> list[str]:
    totals = dict(record.totals)
    unread = {*totals, *(name for one in shares for name in one.grouping.names)}
    # A component may be a folder key, which the schema lacks.
    components = [term.column for text in totals.values() for term in terms_of(text)]
    passed = [name for name in (*schema.names, *components) if name not in unread]
    return list(dict.fromkeys([*passed, *inputs_of_parts(shares)]))


def _originals(part: InputPartition, groups: RowGroups, names: list[str], step: int) -> Batches:
    """These columns, in runs of at most `step` rows."""
    if not names:
        for start in range(0, groups.rows, step):
            stop_if_asked()
            yield without_columns(min(step, groups.rows - start))
        return
    for whole in part.read(groups, names):
        for start in range(0, whole.num_rows, step):
            yield whole.slice(start, step)
