"""`microagg inspect`: a first look at an unknown input, and a draft of its job file."""

from typing import Any

from microagg_dist.commands.call import Call, Input, Path, Progress, input_and_settings
from microagg_dist.disclosure.draft_job import HEADING, draft_job
from microagg_dist.disclosure.inspection import describe_columns
from microagg_dist.disclosure.sampling import SAMPLE_BYTES, Sampler
from microagg_dist.engine.job import Places, start_temporary_job
from microagg_dist.engine.plan import MemoryEstimate
from microagg_dist.engine.stages.read import open_input
from microagg_dist.notices import Notice, warning_fields
from microagg_dist.readers.hive import hiding_keys, without_key_values
from microagg_dist.results import Inspection
from microagg_dist.settings.job_writer import job_of, job_path, write_job_file


def inspect(
    input: Input, *, write: Path | None = None, overwrite: bool = False, **settings: Any
) -> Inspection:
    """Describe each column of `input` from a sample, and guess its role. No release is written.

    `input` is as for `run`. `write` names a job file to draft, which `overwrite` may replace:

        for name, column in inspect("survey.dta", write="job.toml").columns.items():
            print(name, column.role, column.given_away_by)

    Raises InputError if the input or the settings are wrong, and RunError if reading fails.
    """
    call = Call.of("inspect", settings, input=input, write=write, overwrite=overwrite)
    return call.answer(perform)


def perform(call: Call, progress: Progress | None) -> Inspection:
    given = dict(call.given)
    path = job_path(given.pop("write", None), given.pop("overwrite", False))
    input, settings = input_and_settings(given, protects=False)
    places = Places(settings.resources, input, None)
    with hiding_keys(None):  # any key may turn out to be secret
        listing = places.list_input(settings)
        places.check_apart(listing)
        with start_temporary_job(places, progress) as job:
            opened = open_input(job, listing, settings)
            source = opened.source
            needs = MemoryEstimate(
                source.rows, 0, SAMPLE_BYTES, least_io=source.reader.least_budget
            )
            sampler = Sampler.of(source, job.plan(needs).io_bytes)
            calls = [(sampler, source.rows)]
            [found] = job.runner.map("sample", "sample", describe_columns, calls)
    columns = dict(zip(source.reader.schema.names, found.columns, strict=True))
    if path:
        draft = draft_job(columns)
        write_job_file(path, job_of(settings) | draft.job, HEADING, draft.comments)
    notices = [Notice(one.kind, without_key_values(one.text, None)) for one in source.warnings]
    return Inspection(
        rows=source.rows,
        sampled_rows=found.sampled_rows,
        columns={name: described.column for name, described in columns.items()},
        job_file=path,
        detected=opened.detected,
        **warning_fields(notices),
    )
