"""`microagg export` from start to end: its refusals, its memory, and a file that appears whole."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa

from microagg_dist.commands.call import Call, Path
from microagg_dist.engine.job import Job, Places, start_temporary_job
from microagg_dist.engine.partitions import partitions_of
from microagg_dist.engine.plan import MemoryEstimate, Plan, make_plan
from microagg_dist.engine.stages.read import spilling_in
from microagg_dist.errors import Cause, InputChangedError, InputError, RunError
from microagg_dist.exports import shuffle
from microagg_dist.exports.draft import drafting
from microagg_dist.exports.interface import (
    EXTENSIONS,
    FileType,
    Writer,
    about,
    file_type,
    refuse_nested,
)
from microagg_dist.exports.parquet import ParquetWriter
from microagg_dist.exports.row_numbers import row_number_warnings
from microagg_dist.exports.statistical.packages import PACKAGES
from microagg_dist.exports.statistical.writer import StatisticalWriter, columns_for
from microagg_dist.exports.survey import Questions, sliced, survey
from microagg_dist.exports.text import TextWriter
from microagg_dist.notices import Notice, warning_fields
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.pandas_metadata import without_row_range
from microagg_dist.readers.table import Source, open_source
from microagg_dist.release.output import release_entries
from microagg_dist.release.record import SUCCESS, Footer, ReleaseRecord, read_record
from microagg_dist.results import ExportSummary
from microagg_dist.runtime.runner import Progress
from microagg_dist.settings import spellings
from microagg_dist.settings.declarations import Resources
from microagg_dist.settings.parser import parse_resources
from microagg_dist.storage import open_store
from microagg_dist.storage.store import Entry, Store
from microagg_dist.verification import verify_release

_CHANGED = "The release changed during the export, so nothing was written. Try again."


class Choices(NamedTuple):
    shuffle: bool
    overwrite: bool
    raw_text: bool


def export(
    release: Path,
    file: Path,
    *,
    shuffle: bool = False,
    overwrite: bool = False,
    raw_text: bool = False,
    **settings: Any,
) -> ExportSummary:
    """Check the release in the folder `release`, and write it as one file, whole or not at all.

    `file` ends in .csv, .tsv, .csv.gz, .tsv.gz, .parquet, .dta or .sav, and replaces another only
    with `overwrite`. `shuffle` puts the rows in a random order that nobody can reproduce. In CSV,
    text that a spreadsheet would take for a formula gets a leading apostrophe, unless `raw_text`.

    Raises VerificationError if the release is not sound; InputError if the format cannot hold its
    columns or the settings are wrong; RunError if storage or the cluster fails.
    """
    switches = {"shuffle": shuffle, "overwrite": overwrite, "raw_text": raw_text}
    call = Call.of("export", settings, release=release, file=file, **switches)
    return call.answer(perform)


def perform(call: Call, progress: Progress | None) -> ExportSummary:
    given = dict(call.given)
    release = spellings.plain(given.pop("release", None))
    file = spellings.plain(given.pop("file", None))
    if not (release and file and isinstance(release, str) and isinstance(file, str)):
        raise InputError("The release and the file are each named by a path or a URL.")
    choices = Choices(*(spellings.plain(given.pop(key, False)) for key in Choices._fields))
    if not all(isinstance(choice, bool) for choice in choices):
        raise InputError("The settings shuffle, overwrite and raw_text are true or false.")
    resources = parse_resources(given)
    # The release is the input of an export, but the output to `verify`.
    to_verify = msgspec.structs.replace(
        resources, output_storage_options=resources.input_storage_options
    )
    check = functools.partial(verify_release, release, None, to_verify, progress)
    return _export_release(release, file, choices, resources, check, progress)


def _export_release(
    release: str,
    file: str,
    choices: Choices,
    resources: Resources,
    check: Callable[[], object],
    progress: Progress | None,
) -> ExportSummary:
    """`check` verifies the release. What is wrong with FILE is refused before that."""
    kind = _file_type(file, choices)
    places = Places(resources, release, file)
    store = open_store(release, resources.storage_options | resources.input_storage_options)
    target = places.output
    assert target is not None
    for place, what in ((target, "FILE"), (places.work, "The work folder")):
        if store.contains(place):
            raise InputError(f"{what}, {place.label()}, lies inside the release. Name another.")
    _check_target(target, choices.overwrite)
    checked = release_entries(store) if store.stat("") is None else []
    check()
    listing = Listing(store, tuple(one for one in checked if one.name != SUCCESS), "parquet")
    _check_unchanged(store, checked)
    source = open_source(listing, required=(), protected=(), dropped=())
    schema = without_row_range(source.reader.schema)
    if choices.shuffle:
        schema = shuffle.with_sorted_labels(schema)
    record = _record(listing)
    columns = []
    if kind.format in PACKAGES:
        columns = columns_for(PACKAGES[kind.format], schema, record.input_format)
    elif kind.is_text:
        refuse_nested(schema, kind.format.upper())
    protected = [*(rule.name for rule in record.columns), *dict(record.totals)]
    questions = Questions(columns, choices.shuffle, protected)
    with start_temporary_job(places, progress) as job:
        job.runner.check_workers_see(store, "the release", SUCCESS)
        source = spilling_in(source, job.runner.store)
        writer, batches, notices = _prepare(job, source, schema, kind, choices, questions)
        with drafting(target) as sink:
            notices += writer.write(sink, _counted(batches, source.rows, progress))
            size = sink.tell()
            _check_unchanged(store, checked)
            _check_target(target, choices.overwrite)  # someone may have made the file meanwhile
    return ExportSummary(
        file=target.label(),
        format=kind.format,
        rows=source.rows,
        columns=len(schema),
        file_bytes=size,
        shuffled=choices.shuffle,
        **warning_fields(notices),
    )


def _file_type(file: str, choices: Choices) -> FileType:
    kind = file_type(file)
    if kind is None:
        raise InputError(f"FILE's name tells its format, and must end in {EXTENSIONS}.")
    if choices.raw_text and not kind.is_text:
        raise InputError("--raw-text is for .csv and .tsv files. Leave it out.")
    return kind


def _check_target(target: Store, overwrite: bool) -> None:
    if target.stat("") is None:
        if os.path.isdir(target.root) if target.is_local else any(target.level()):
            raise InputError(f"FILE {target.label()} is a folder. Name a file.")
    elif not overwrite:
        raise InputError(
            f"FILE {target.label()} exists. Pass --overwrite to replace it, or name another.",
            cause=Cause.OUTPUT_EXISTS,
        )
    elif target.is_local and not os.path.isfile(target.root):
        raise InputError(f"FILE {target.label()} is not a regular file. Name another.")


def _check_unchanged(store: Store, checked: list[Entry]) -> None:
    if release_entries(store) != checked:
        raise InputChangedError(_CHANGED)


def _record(listing: Listing) -> ReleaseRecord:
    footer = read_record(listing.store, listing.entries[0])
    if not isinstance(footer, Footer):
        raise InputChangedError(_CHANGED)
    return footer.release


def _prepare(
    job: Job,
    source: Source,
    schema: pa.Schema,
    kind: FileType,
    choices: Choices,
    questions: Questions,
) -> tuple[Writer, Iterator[pa.RecordBatch], list[Notice]]:
    """The writer, the rows in the order for it, and any warnings."""
    needs = MemoryEstimate(source.rows, 0, least_io=source.reader.least_budget)
    if kind.format == "parquet":  # its footer grows with the row groups
        row_bytes = max(file.row_bytes for file in source.files)
        needs = needs._replace(file_bytes=source.rows * row_bytes, file_columns=len(schema))
    plan = make_plan(needs, job.machine)
    job.runner.limit_threads(plan.threads)
    found = survey(job.runner, partitions_of(source, plan), questions)
    size = shuffle.Size(source.rows, max(math.ceil(found.size / max(source.rows, 1)), 1))
    plan = _plan_shuffle(job, needs, size) if choices.shuffle else job.plan(needs)

    writer: Writer
    if package := PACKAGES.get(kind.format):
        writer = StatisticalWriter(package, schema, source.rows, questions.profiles, found.profiles)
    elif kind.is_text:
        writer = TextWriter(schema, kind, choices.raw_text)
    else:
        writer = ParquetWriter(schema, plan.io_bytes, sort_dictionaries=choices.shuffle)
    notices = about(
        list(source.reader.parquet_types),
        "An export holds the stored values, without Parquet's types such as ENUM or INTERVAL, of",
    )
    notices += row_number_warnings(found.trends, schema)

    partitions = partitions_of(source, plan)
    if choices.shuffle:
        batches = shuffle.shuffled(job.runner, partitions, plan.chunk_rows, size.row_bytes)
    else:
        batches = (batch for one in partitions for _, batch in one.labelled(schema.names))
    pieces = (piece for batch in batches for piece in sliced(batch, plan.io_bytes))
    return writer, pieces, notices


def _plan_shuffle(job: Job, needs: MemoryEstimate, size: shuffle.Size) -> Plan:
    """Only the least room is demanded. The chunks then grow into whatever memory is left."""
    given = job.resources.chunk_rows
    room = size.room_for(given) if given else size.least_room
    plan = job.plan(needs._replace(task_bytes=room + size.least_room))  # the latter for the shards
    room += (job.machine.memory - plan.memory) // plan.threads
    return plan._replace(chunk_rows=min(plan.chunk_rows, size.rows_within(room)))


def _counted(
    batches: Iterator[pa.RecordBatch], rows: int, progress: Progress | None
) -> Iterator[pa.RecordBatch]:
    done = 0
    shown = -1
    for batch in batches:
        percent = 100 * done // rows
        if progress and percent > shown:
            progress("export", percent, 100)
            shown = percent
        done += batch.num_rows
        yield batch
    if done != rows:
        raise RunError(f"The export would have {done:,} rows instead of {rows:,}. Try again.")
    if progress:
        progress("export", 100, 100)
