"""Opens the input as one table, whatever its format."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

from microagg_dist.errors import InputError
from microagg_dist.pipeline.executor import Executor
from microagg_dist.pipeline.plan import Demand, Machine, make_plan
from microagg_dist.pipeline.runner import Runner
from microagg_dist.settings import CsvOptions, Resources, Settings
from microagg_dist.storage.source.listing import Listing
from microagg_dist.storage.source.table import Source, open_source
from microagg_dist.storage.stores.store import Store, is_local

_CSV_IO_BYTES = 16 * 10**6


class Intake(NamedTuple):
    source: Source
    detected: dict[str, Any] | None = None


def machine_of(executor: Executor, resources: Resources, *places: str | None) -> Machine:
    remote_work = not is_local(resources.work_dir or "")
    return Machine(
        executor.memory,
        executor.threads,
        threads_are_fixed=executor.is_cluster or resources.workers is not None,
        processes=executor.processes,
        remote_store=executor.is_cluster
        or remote_work
        or not all(is_local(p or "") for p in places),
        remote_work=remote_work,
    )


def open_input(
    runner: Runner, listing: Listing, settings: Settings, machine: Machine, readable: bool = True
) -> Intake:
    """Without `readable`, nothing is written, and CSV gives a source that only describes it."""
    runner.check_workers_see(listing.store, "the input", listing.entries[0].name)
    if listing.format == "csv":
        from microagg_dist.pipeline.extras.convert import open_csv

        # Its rows must be read before they can be counted and planned for.
        try:
            reading = make_plan(Demand(0, 0, least_io=_CSV_IO_BYTES), machine)
        except InputError as error:
            raise InputError(f"{error} That reads the CSV; its rows may then need more.") from None
        runner.executor.threads = reading.threads
        source, detected = open_csv(runner, listing, settings, reading.io_bytes, readable)
    else:
        source, detected = _open_parquet(runner, listing, settings), None
    return Intake(spilling_in(source, runner.store) if readable else source, detected)


def spilling_in(source: Source, work: Store) -> Source:
    """A wide table spills originals as it is read, which must stay in the private folder."""
    folder = work.root if work.is_local else None
    return replace(source, reader=replace(source.reader, spill_folder=folder))


def _open_parquet(runner: Runner, listing: Listing, settings: Settings) -> Source:
    for key in CsvOptions.__struct_fields__:
        if getattr(settings.csv, key) != getattr(CsvOptions(), key):
            raise InputError(f"--{key.replace('_', '-')} is for CSV, but the input is Parquet.")
    return open_source(
        listing,
        required=settings.named_columns,
        protected=settings.protected,
        dropped=settings.drop,
        run_tasks=functools.partial(runner.run, "scan"),
    )
