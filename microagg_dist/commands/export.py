"""`microagg export` from start to end: its refusals, its memory, and a file that appears whole."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from microagg_dist.columns.arrays import stored_values
from microagg_dist.columns.labels import labels_of
from microagg_dist.commands.call import (
    Call,
    Path,
)
from microagg_dist.engine.job import Job, Places, start_temporary_job
from microagg_dist.engine.partitions import InputPartition, partitions_of
from microagg_dist.engine.plan import MemoryEstimate, make_plan
from microagg_dist.engine.stages.read import spilling_in
from microagg_dist.errors import Cause, InputChangedError, InputError, RunError
from microagg_dist.exports import shuffle, statistical
from microagg_dist.exports.interface import EXTENSIONS, FileType, Writer, about, file_type
from microagg_dist.exports.parquet import ParquetWriter
from microagg_dist.exports.profile import Profile, profile_of
from microagg_dist.exports.text import TextWriter, refuse_nested
from microagg_dist.notices import Notice, warning_fields
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.pandas_metadata import without_row_range
from microagg_dist.readers.table import Source, open_source
from microagg_dist.release.output import release_entries
from microagg_dist.release.record import SUCCESS
from microagg_dist.results import ExportSummary
from microagg_dist.runtime.runner import Progress
from microagg_dist.settings import spellings
from microagg_dist.settings.declarations import Resources
from microagg_dist.settings.parser import parse_resources
from microagg_dist.storage import open_store
from microagg_dist.storage.local import disk_errors, flush_to_disk
from microagg_dist.storage.store import Entry, Store, split_path
from microagg_dist.verification import verify_release

_ORDER_BYTES = 40  # for each row: its random number, its bucket, and the order
_SLICE_SHARE = 8  # as text, or without its dictionaries, a batch is several times as large
_ENOUGH_TO_RISE = 10  # fewer rows can be in order by chance


class Choices(NamedTuple):
    shuffle: bool
    overwrite: bool
    raw_text: bool


class _Measured(NamedTuple):
    """Of one partition, or of all."""

    size: int  # of its rows in memory
    profiles: list[Profile]
    rising: dict[str, tuple[int, int]]  # the first and last value of integers that only rise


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
    release, file = (spellings.plain(given.pop(key, None)) for key in ("release", "file"))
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
    if kind.is_statistical:
        statistical.check_columns(schema, kind.format)
    elif kind.is_text:
        refuse_nested(schema, kind.format.upper())
    with start_temporary_job(places, progress) as job:
        job.runner.check_workers_see(store, "the release", SUCCESS)
        source = spilling_in(source, job.runner.store)
        writer, batches, notices = _prepare(job, source, schema, kind, choices)
        folder, name = _folder_of(target)
        with folder.writing(name) as path:
            with disk_errors("write", target.label()), open(path, "wb") as sink:
                notices += writer.write(sink, _counted(batches, source.rows, progress))
            size = os.path.getsize(path)
            if folder.is_local:
                flush_to_disk(path)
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
    if kind.is_statistical:
        statistical.library(kind.format)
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


def _folder_of(target: Store) -> tuple[Store, str]:
    parent, name = split_path(target.root)
    if target.is_local:
        with disk_errors("create", parent):
            os.makedirs(parent, exist_ok=True)
    return target.at(parent), name


def _check_unchanged(store: Store, checked: list[Entry]) -> None:
    if release_entries(store) != checked:
        raise InputChangedError(
            "The release changed during the export, so nothing was written. Try again."
        )


def _prepare(
    job: Job, source: Source, schema: pa.Schema, kind: FileType, choices: Choices
) -> tuple[Writer, Iterator[pa.RecordBatch], list[Notice]]:
    """The writer, the rows in the order for it, and any warnings."""
    row_bytes = max(file.row_bytes for file in source.files)
    needs = MemoryEstimate(source.rows, 0, least_io=source.reader.least_budget)
    if kind.format == "parquet":  # its footer grows with the row groups
        needs = needs._replace(file_bytes=source.rows * row_bytes, file_columns=len(schema))
    plan = make_plan(needs, job.machine)
    job.runner.limit_threads(plan.threads)
    measured = _Measured(0, [], {})
    if choices.shuffle or kind.is_statistical:
        calls = [(one, kind.is_statistical) for one in partitions_of(source, plan)]
        measured = functools.reduce(_joined, job.runner.run("measure", _measure, calls))
    row_bytes = math.ceil(measured.size / max(source.rows, 1))
    if choices.shuffle:
        needs = needs._replace(row_bytes=shuffle.ROW_COPIES * row_bytes + _ORDER_BYTES)
    plan = job.plan(needs)
    writer: Writer
    if kind.is_statistical:
        writer = statistical.StatisticalWriter(schema, kind.format, source.rows, measured.profiles)
    elif kind.is_text:
        writer = TextWriter(schema, kind, choices.raw_text)
    else:
        writer = ParquetWriter(schema, plan.io_bytes)
    partitions = partitions_of(source, plan)
    notices = about(
        list(source.reader.parquet_types),
        "An export holds the stored values, without Parquet's types such as ENUM or INTERVAL, of",
    )
    if choices.shuffle:
        batches = shuffle.shuffled(job.runner, partitions, plan.chunk_rows, max(row_bytes, 1))
        notices += about(
            list(measured.rising) if source.rows >= _ENOUGH_TO_RISE else [],
            "Sorting undoes the shuffle, unless the release is made with --drop for the numbers "
            "that rise from row to row",
        )
    else:
        batches = (batch for one in partitions for _, batch in one.labelled(schema.names))
    return writer, (piece for batch in batches for piece in _sliced(batch, plan.io_bytes)), notices


def _sliced(batch: pa.RecordBatch, budget: int) -> Iterator[pa.RecordBatch]:
    """Pieces that stay small when their categories are spelt out."""
    row_bytes = batch.nbytes / max(batch.num_rows, 1) + 1
    for column in batch.columns:
        if pa.types.is_dictionary(column.type):
            row_bytes += column.dictionary.nbytes / max(len(column.dictionary), 1)
    step = max(int(budget / _SLICE_SHARE / row_bytes), 1)
    return (batch.slice(start, step) for start in range(0, batch.num_rows, step))


def _counted(
    batches: Iterator[pa.RecordBatch], rows: int, progress: Progress | None
) -> Iterator[pa.RecordBatch]:
    done, shown = 0, -1
    for batch in batches:
        if progress and (share := 100 * done // rows) > shown:
            progress("export", shown := share, 100)
        done += batch.num_rows
        yield batch
    if done != rows:
        raise RunError(f"The export would have {done:,} rows instead of {rows:,}. Try again.")
    if progress:
        progress("export", 100, 100)


def _measure(partition: InputPartition, with_profiles: bool) -> _Measured:
    schema = partition.reader.schema
    labels = list(map(labels_of, schema)) if with_profiles else []
    measured = None
    for _, whole in partition.labelled(schema.names):
        for batch in _sliced(whole, partition.io_bytes):
            profiles = list(map(profile_of, batch.columns, schema, labels))
            own = _Measured(0, profiles, _rising(batch))
            measured = _joined(measured, own) if measured else own
        if measured:
            measured = measured._replace(size=measured.size + whole.nbytes)
    return measured or _Measured(0, [Profile() for _ in labels], {})


def _rising(batch: pa.RecordBatch) -> dict[str, tuple[int, int]]:
    found = {}
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if pa.types.is_integer(column.type) and not column.null_count:
            values = stored_values(column, str(column.type))
            if np.all(values[1:] > values[:-1]):
                found[name] = (int(values[0]), int(values[-1]))
    return found


def _joined(first: _Measured, then: _Measured) -> _Measured:
    rising = {
        name: (start, then.rising[name][1])
        for name, (start, end) in first.rising.items()
        if name in then.rising and then.rising[name][0] > end
    }
    profiles = list(map(Profile.merge, first.profiles, then.profiles))
    return _Measured(first.size + then.size, profiles, rising)
