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
from microagg_dist.notices import Notice
from microagg_dist.readers.column_names import ColumnList
from microagg_dist.readers.formats import FORMATS, check_options, load_reader
from microagg_dist.readers.hive import hiding_keys, without_key_values
from microagg_dist.readers.interface import Description, Part, Request, count_wanted, spool
from microagg_dist.readers.lakehouse.folders import iceberg_file_warnings
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.parquet.filtering import describe_matches, find_matches
from microagg_dist.readers.special_values import check_named_values, missing_code_warnings
from microagg_dist.readers.table import FileInfo, Source, assemble_source, open_source, with_others
from microagg_dist.readers.where import RowFilter, no_match
from microagg_dist.runtime.scratch import Scratch
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.store import Entry, Store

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
    kind = FORMATS[listing.format]
    check_options(kind, settings)
    opener = _Opener(job, settings, readable, guard)
    with hiding_keys(settings.hidden_keys):
        store, witness = listing.witness
        job.runner.check_workers_see(store, "the input", witness)
        if listing.snapshot is None and not job.runner.executor.is_cluster:
            listing.store.keep(listing.entries)  # several stages read it
        if kind.reader is None:
            opened = opener.parquet(listing)
        else:
            opened = opener.spooled(listing, load_reader(kind).describe(opener.request(listing)))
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
    return opened._replace(source=spilling_in(source, job.runner.store) if readable else source)


def spilling_in(source: Source, work: Store) -> Source:
    """A wide table spills originals as it is read, which must stay in the private folder."""
    folder = work.root if work.is_local else None
    return replace(source, reader=replace(source.reader, spill_folder=folder))


class _Opener:
    """Opens a listing for one job, in place or by way of the work folder."""

    def __init__(self, job: Job, settings: Settings, readable: bool, guard: bool) -> None:
        self._job = job
        self._runner = job.runner
        self._settings = settings
        self._readable = readable
        self._budget = _LEAST_SPOOL_BYTES  # of one task that spools, as last reserved
        self._names: dict[str, Any] = {
            "required": settings.named_columns,
            "protected": settings.protected,
            "guard": guard,
        }
        listed = settings.listed_columns
        self._listed = None if listed is None else ColumnList(listed, settings.drop_others)

    def parquet(self, listing: Listing) -> OpenedInput:
        """In place, so that columns can be copied, unless `--where` takes only part of a file."""
        source = self._in_place(listing)
        if set(self._settings.where) <= set(source.reader.partition_keys):
            if self._settings.where and not source.rows:
                raise no_match(self._settings.where)
            return OpenedInput(source)
        if self._readable:
            source = spilling_in(source, self._runner.store)
        request = self.request(listing)
        matches = find_matches(request, source)
        if matches.in_all_rows:
            has_all_files = len(matches.listing.entries) == len(listing.entries)
            return OpenedInput(source if has_all_files else self._in_place(matches.listing))
        found = describe_matches(matches, source, request)
        warnings = [*found.warnings, *_iceberg_warnings(listing, source)]
        return self.spooled(matches.listing, found._replace(warnings=warnings))

    def _in_place(self, listing: Listing) -> Source:
        source = open_source(
            listing,
            **self._names,
            dropped=self._settings.drop,
            listed=self._listed,
            run_tasks=functools.partial(self._runner.run, "scan"),
        )
        return replace(source, warnings=[*source.warnings, *_iceberg_warnings(listing, source)])

    def request(self, listing: Listing) -> Request:
        kind = FORMATS[listing.format]
        reserve = functools.partial(self._reserve, kind.title)
        if not kind.reserves:  # or a refusal would name less memory than the reader needs
            reserve(0, "")
        work = self._runner.store if self._readable else None
        return Request(
            listing, self._settings, self._budget, self._run_tasks, reserve, work, self._job.compute
        )

    def _reserve(self, title: str, held: int, reason: str) -> int:
        estimate = MemoryEstimate(0, 0, held, least_io=_LEAST_SPOOL_BYTES)
        try:  # The rows must be read before they can be counted and planned for.
            plan = make_plan(estimate, self._job.machine)
        except InputError as error:
            text = f"{reason} {error} That reads the {title}; its rows may then need more."
            raise InputError(text.lstrip()) from None
        self._runner.limit_threads(plan.threads)
        self._budget = plan.io_bytes
        return self._budget

    def _run_tasks(self, function: Callable[..., Any], tasks: list[tuple[Any, ...]]) -> list[Any]:
        calls = [(self._settings.hidden_keys, function, *arguments) for arguments in tasks]
        if self._readable:
            results = self._runner.map("detect", f"detect-{function.__name__}", _detect, calls)
        else:
            results = self._runner.run("detect", functools.partial(_detect, None), calls)
        decoder = msgspec.msgpack.Decoder(typing.get_type_hints(function)["return"])
        return list(map(decoder.decode, results))

    def spooled(self, listing: Listing, found: Description) -> OpenedInput:
        """Check the columns of the parts, and only then write their rows."""
        settings = self._settings
        files = _files_of(found.parts)
        dropped = with_others(listing, files, settings.protected, settings.drop, self._listed)
        source = assemble_source(listing, files, **self._names, dropped=dropped)
        warnings = [*found.warnings, *source.warnings]
        row_filter = RowFilter.of(settings.where, source.reader.schema)
        if self._readable:
            source = self._spool(listing, found.parts, dropped, row_filter)
        elif settings.where:
            files = _files_of(self._counted(listing, found.parts, row_filter))
            source = assemble_source(listing, files, **self._names, dropped=dropped)
        if settings.where:
            source = replace(source, files=tuple(file for file in source.files if file.rows))
            if not source.files:
                raise no_match(settings.where)
        size = sum(file.rows * file.row_bytes for file in source.files)
        source = replace(source, warnings=warnings, spooled_bytes=size)
        return OpenedInput(source, found.detected, found.missing_codes)

    def _counted(self, listing: Listing, parts: Sequence[Part], wanted: RowFilter) -> list[Part]:
        labels = [listing.store.label(entry.name) for entry in listing.entries]
        counts = self._run_tasks(count_wanted, [(x, labels[x.file], wanted) for x in parts])
        return [part._replace(rows=rows) for part, rows in zip(parts, counts, strict=True)]

    def _spool(
        self, listing: Listing, parts: Sequence[Part], dropped: Sequence[str], wanted: RowFilter
    ) -> Source:
        """Spool the parts, and open the result under the names of the input's own files."""
        settings = self._settings
        options = (self._budget, settings.compression, {*settings.protected, *dropped}, wanted)
        names = [listing.entries[part.file].name for part in parts]
        # Each stays in its file's folders, which can be partitions.
        stems = [posixpath.join(posixpath.dirname(name), str(at)) for at, name in enumerate(names)]
        calls = [
            (dropped, part, listing.store.label(name), stem, *options)
            for part, name, stem in zip(parts, names, stems, strict=True)
        ]
        sizes = self._runner.map("convert", "convert", _convert, calls)
        origins = {
            Entry(f"{stem}-{number}.parquet", size, "", 0.0): name
            for name, stem, own in zip(names, stems, sizes, strict=True)
            for number, size in enumerate(own)
        }
        spooled = Listing(self._runner.store.child(_SPOOLED), tuple(origins), "parquet")
        source = open_source(spooled, **self._names, dropped=dropped)
        renamed = tuple(
            replace(file, name=name, converted_to=file.name)
            for file, name in zip(source.files, origins.values(), strict=True)
        )
        reader = replace(source.reader, converted_from=listing.store)
        return replace(source, files=renamed, reader=reader)


def _iceberg_warnings(listing: Listing, source: Source) -> list[Notice]:
    names = [entry.name for entry in listing.entries]
    return iceberg_file_warnings(names, [layout.schema for layout in source.layouts])


def _files_of(parts: Sequence[Part]) -> list[FileInfo]:
    infos: dict[int, FileInfo] = {}
    for part in parts:
        before = infos[part.file].group_rows if part.file in infos else ()
        infos[part.file] = FileInfo(part.schema, (*before, part.rows), part.row_bytes)
    return list(infos.values())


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
