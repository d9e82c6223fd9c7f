"""`microagg verify`: the independent check of a release."""

import functools
from typing import Any

import msgspec

from microagg_dist.commands.call import Call, Input, Path, Progress, opened_input
from microagg_dist.errors import Cause, InputError
from microagg_dist.release.audit import audited_files
from microagg_dist.results import Verification
from microagg_dist.settings import spellings
from microagg_dist.settings.declarations import Resources
from microagg_dist.settings.parser import parse_resources, parse_settings
from microagg_dist.settings.secret import read_secret
from microagg_dist.storage import open_store
from microagg_dist.verification import verify_release
from microagg_dist.verification.papers import Papers


def verify(
    output: Path | None = None, original: Input | None = None, **settings: Any
) -> Verification:
    """Check the release at `output` by itself, and against its `original` if that is given.

    With `config`, both default to those of the job file, and the release must have its settings.
    A release with noise is checked in full only with its secret, which is given as for `run`.

    Raises VerificationError, which lists the violations, if the release breaks a promise;
    InputError if there is nothing to check or the settings are wrong; RunError if the check fails.
    """
    call = Call.of("verify", settings, output=output, input=original)
    return call.answer(perform)


def perform(call: Call, progress: Progress | None) -> Verification:
    given = call.given
    output = spellings.plain(given.get("output"))
    if not isinstance(output, str):
        raise InputError("Name the release by a path or a URL.", cause=Cause.BAD_SETTINGS)
    resources = parse_resources({key: given.get(key) for key in Resources.__struct_fields__})
    job = None
    if given.get("columns"):
        job = parse_settings(given | {"input": "original"}, reads_secret=False)
    audited = None
    if "audit" in given:
        file = open_store(str(spellings.plain(given["audit"])), resources.storage_options)
        audited = audited_files(file)
    original = opened_input(given.get("input"))
    secret = functools.partial(read_secret, spellings.plain(given.get("secret_file")))
    table_version = given.get("table_version")
    is_version_of_original = original is not None and isinstance(table_version, int)
    if table_version is not None and not is_version_of_original:
        raise InputError(
            "--table-version takes the number of a version of the table that --original names.",
            cause=Cause.BAD_SETTINGS,
        )
    found = verify_release(
        output,
        original,
        resources,
        progress,
        Papers(job, audited),
        secret,
        table_version=table_version,
    )
    if job and (job.limited_measures or job.strict):
        note = "The job's limits and warnings were not judged. microagg run does that again."
        return msgspec.structs.replace(found, notes=[*found.notes, note])
    return found
