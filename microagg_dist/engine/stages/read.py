"""Opens the input as one table. The stages "detect" and "convert" spool all but Parquet."""

import functools
import posixpath
import typing
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec

from microagg_dist.engine.job import Job
from microagg_dist.engine.plan import MemoryEstimate, make_plan
from microagg_dist.errors import InputError
from microagg_dist.readers.column_names import ColumnList
from microagg_dist.readers.formats import FORMATS, check_options, load_reader
from microagg_dist.readers.hive import hiding_keys, without_key_values
from microagg_dist.readers.interface import Description, Part, Request, spool
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.special_values import check_named_values, missing_code_warnings
from microagg_dist.readers.table import FileInfo, Source, assemble_source, open_source, with_others
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.store import Store

_LEAST_SPOOL_BYTES = 16 * 10**6
_SPOOLED = "converted"


class OpenedInput(NamedTuple):
    source: Source
    detected: dict[str, Any] | None = None
    missing_codes: Mapping[str, Sequence[float]] = {}  # see `Description`


def open_input(
    job: Job, listing: Listing, settings: Settings, readable: bool = True, guard: bool = True
) -> OpenedInput:
    """Without `readable`, nothing is written, and the source may only describe the input.

    Without `guard`, an input is opened even if a release of it would be wrong or would leak, so
    that such a release can be checked.
    """
    runner, kind = job.runner, FORMATS[listing.format]
    check_options(kind, settings)
    names: dict[str, Any] = {
        "required": settings.named_columns,
        "protected": settings.protected,
        "dropped": settings.drop,
        "guard": guard,
    }
    with hiding_keys(settings.hidden_keys):
        runner.check_workers_see(listing.store, "the input", listing.witness)
        if kind.reader is None:
            run_tasks = functools.partial(runner.run, "scan")
            listed = _column_list(settings)
            opened = OpenedInput(open_source(listing, **names, listed=listed, run_tasks=run_tasks))
        else:
            opened = _open_spooled(job, listing, settings, names, readable)
        source = opened.source
        if guard:
            check_named_values(source.layouts, settings.rules)
    unkept = [rule for rule in settings.rules if rule.name not in opened.missing_codes]
    dropped = source.reader.dropped
    warnings = [
        msgspec.structs.replace(notice, text=without_key_values(notice.text, dropped))
        for notice in (*source.warnings, *missing_code_warnings(source.layouts, unkept))
    ]
    source = replace(source, warnings=warnings)
    return opened._replace(source=spilling_in(source, runner.store) if readable else source)


def _column_list(settings: Settings) -> ColumnList | None:
    names = settings.listed_columns
    return None if names is None else ColumnList(names, settings.drop_others)


def spilling_in(source: Source, work: Store) -> Source:
    """A wide table spills originals as it is read, which must stay in the private folder."""
    folder = work.root if work.is_local else None
    return replace(source, reader=replace(source.reader, spill_folder=folder))


def _open_spooled(
    job: Job,
    listing: Listing,
    settings: Settings,
    names: dict[str, Any],
    readable: bool,
) -> OpenedInput:
    runner, kind = job.runner, FORMATS[listing.format]
    reader, budget = load_reader(kind), _LEAST_SPOOL_BYTES

    def reserve(held: int, reason: str) -> int:
        nonlocal budget
        try:  # The rows must be read before they can be counted and planned for.
            plan = make_plan(MemoryEstimate(0, 0, held, least_io=_LEAST_SPOOL_BYTES), job.machine)
        except InputError as error:
            text = f"{reason} {error} That reads the {kind.title}; its rows may then need more."
            raise InputError(text.lstrip()) from None
        runner.limit_threads(plan.threads)
        budget = plan.io_bytes
        return budget

    if not kind.reserves:  # or a refusal would name less memory than the reader needs
        reserve(0, "")

    def run_tasks(function: Callable[..., Any], tasks: list[tuple[Any, ...]]) -> list[Any]:
        calls = [(settings.hidden_keys, function, *arguments) for arguments in tasks]
        if readable:
            results = runner.map("detect", f"detect-{function.__name__}", _detect, calls)
        else:
            results = runner.run("detect", functools.partial(_detect, None), calls)
        decoder = msgspec.msgpack.Decoder(typing.get_type_hints(function)["return"])
        return list(map(decoder.decode, results))

    work = runner.store if readable else None
    request = Request(listing, settings, budget, run_tasks, reserve, work, job.compute)
    found: Description = reader.describe(request)
    infos: dict[int, FileInfo] = {}
    for part in found.parts:
        before = infos[part.file].group_rows if part.file in infos else ()
        infos[part.file] = FileInfo(part.schema, (*before, part.rows), part.row_bytes)
    files = list(infos.values())
    dropped = with_others(listing, files, settings.protected, settings.drop, _column_list(settings))
    names = names | {"dropped": dropped}
    source = assemble_source(listing, files, **names)
    warnings = [*found.warnings, *source.warnings]
    if readable:
        source = _spooled(runner, request._replace(budget=budget), found.parts, names)
    size = sum(file.rows * file.row_bytes for file in source.files)
    source = replace(source, warnings=warnings, spooled_bytes=size)
    return OpenedInput(source, found.detected, found.missing_codes)


def _spooled(
    runner: Runner, request: Request, parts: Sequence[Part], names: dict[str, Any]
) -> Source:
    """Spool the parts, and open the result under the names of the input's own files."""
    store, settings = request.listing.store, request.settings
    dropped = names["dropped"]
    options = (request.budget, settings.compression, {*settings.protected, *dropped})
    entries = [request.listing.entries[part.file] for part in parts]
    # Each stays in its file's folders, which can be partitions.
    stems = [posixpath.join(posixpath.dirname(e.name), str(at)) for at, e in enumerate(entries)]
    calls = [
        (dropped, part, store.label(entry.name), stem, *options)
        for part, entry, stem in zip(parts, entries, stems, strict=True)
    ]
    sizes = runner.map("convert", "convert", _convert, calls)
    files = [
        (entry.name, entry._replace(name=f"{stem}-{number}.parquet", size=size))
        for entry, stem, own in zip(entries, stems, sizes, strict=True)
        for number, size in enumerate(own)
    ]
    spooled = Listing(runner.store.child(_SPOOLED), tuple(file for _, file in files), "parquet")
    source = open_source(spooled, **names)
    renamed = tuple(
        replace(file, name=name, converted_to=file.name)
        for file, (name, _) in zip(source.files, files, strict=True)
    )
    return replace(source, files=renamed, reader=replace(source.reader, converted_from=store))


def _detect(
    work: Scratch | None,
    dropped: Sequence[str] | None,
    function: Callable[..., Any],
    *arguments: Any,
) -> bytes:
    with hiding_keys(dropped):
        return msgspec.msgpack.encode(function(*arguments))


def _convert(
    work: Scratch, dropped: Sequence[str], part: Part, label: str, stem: str, *options: Any
) -> list[int]:
    """The size of each file that the part was spooled to."""

    def writing(number: int) -> AbstractContextManager[str]:
        return work.writing(f"{_SPOOLED}/{stem}-{number}.parquet")

    with hiding_keys(dropped):
        spool(part, label, writing, *options)
    return [file.size for file in work.written]
