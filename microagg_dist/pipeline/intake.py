"""Opens the input as one table, whatever its format."""

import functools
from typing import Any, NamedTuple

from microagg_dist.errors import InputError
from microagg_dist.pipeline.runner import Runner
from microagg_dist.settings import CsvOptions, Settings
from microagg_dist.storage.source.listing import Listing
from microagg_dist.storage.source.table import Source, open_source


class Intake(NamedTuple):
    source: Source
    detected: dict[str, Any] | None = None


def open_input(
    runner: Runner, listing: Listing, settings: Settings, io_bytes: int, readable: bool = True
) -> Intake:
    """Without `readable`, nothing is written, and CSV gives a source that only describes it."""
    runner.check_workers_see(listing.store, "the input", listing.entries[0].name)
    if listing.format == "csv":
        from microagg_dist.pipeline.extras.convert import open_csv

        return Intake(*open_csv(runner, listing, settings, io_bytes, readable))
    for key in CsvOptions.__struct_fields__:
        if getattr(settings.csv, key) != getattr(CsvOptions(), key):
            raise InputError(f"--{key.replace('_', '-')} is for CSV, but the input is Parquet.")
    source = open_source(
        listing,
        required=settings.named_columns,
        protected=settings.protected,
        dropped=settings.drop,
        run_tasks=functools.partial(runner.run, "scan"),
    )
    return Intake(source)
