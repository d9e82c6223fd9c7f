"""What stands between a staged release and its publishing, and the papers that record it.

The limits and `--strict` are judged first, then `--verify` makes its checks. The report and the
audit record are made from the staged files, and are saved once the outcome is certain.
"""

from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from microagg_dist.commands.call import report_for
from microagg_dist.engine.job import Job
from microagg_dist.errors import Cause, InputError, LimitError, VerificationError
from microagg_dist.measures.limits import check_limits, judged
from microagg_dist.measures.summaries import JobResult
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.table import Source
from microagg_dist.release.audit import ReleasedFile, audit_record, audited_files, hash_files
from microagg_dist.release.side_files import open_side_file
from microagg_dist.results import Summary
from microagg_dist.settings.declarations import Settings
from microagg_dist.storage.store import RefusedError, Store


class Candidate(NamedTuple):
    """The files to approve: the staged ones, or OUTPUT's own if that is up to date."""

    store: Store
    sizes: Mapping[str, int]
    listing: Listing
    original: Source


class Approval:
    """Raises InputError, having written nothing, if something asked for could not be done later."""

    def __init__(self, settings: Settings) -> None:
        check_limits(settings)
        self._settings = settings
        self._report = report_for(settings)
        self._audit_file = _audit_file(settings)
        self._audit = b""
        if self._report and self._audit_file and self._report.file.contains(self._audit_file):
            raise InputError(
                "--report and --audit name the same file. Name one for each.",
                cause=Cause.BAD_SETTINGS,
            )

    def review(self, job: Job, result: JobResult, summary: Summary, files: Candidate) -> Summary:
        """The summary with its verdict. Raises VerificationError if `--verify` finds a fault."""
        settings = self._settings
        summary = judged(settings, summary)
        if not summary.broken_limits:
            summary = self._checked(job, summary, files)
        if self._report:
            self._report.observe(result, summary)
        return summary

    def _checked(self, job: Job, summary: Summary, files: Candidate) -> Summary:
        """The summary with its checks. The audit record is made here too.

        A footer does not show that a file was changed after it was published. So files that this
        run did not write enter a record only if the last one lists them, or if they are verified.
        """
        settings = self._settings
        audit_file = self._audit_file
        hashes = hash_files(job.runner, files.store, files.sizes) if audit_file else []
        are_unknown = audit_file and summary.up_to_date and not _lists(audit_file, hashes)
        if settings.verify or are_unknown:
            checks = _verify(job, files, summary, settings)
            summary = msgspec.structs.replace(summary, checks=checks)
        if audit_file:
            self._audit = audit_record(settings, files.listing, summary, hashes)
        return summary

    def conclude(self, summary: Summary) -> Summary:
        """Save the papers, and raise LimitError if the release was refused.

        A refusal leaves the audit record alone: it belongs to the earlier release, which stays.
        """
        if summary.dry_run:
            summary = judged(self._settings, summary)
        elif self._report:
            self._report.save()
        if summary.broken_limits:
            raise LimitError(_refusal(summary), summary)
        if self._audit_file and self._audit:
            self._audit_file.write("", self._audit)
        return summary


def _audit_file(settings: Settings) -> Store | None:
    if settings.audit is None:
        return None
    return open_side_file(settings.audit, "The audit record", "--audit", settings)


def _lists(audit_file: Store, files: list[ReleasedFile]) -> bool:
    try:
        return audited_files(audit_file) == files
    except (InputError, RefusedError):  # it is missing, no record, or may only be written
        return False


def _verify(job: Job, files: Candidate, summary: Summary, settings: Settings) -> list[str]:
    from microagg_dist.verification import verify_staged

    try:
        verification = verify_staged(job, files.store, files.original, settings.secret)
    except VerificationError as error:
        error.consequence = "The release failed --verify, so it was not published."
        if summary.up_to_date:
            error.consequence = (
                "The release at OUTPUT is not sound. Withdraw it, or replace it with --overwrite "
                "--rebuild."
            )
        raise
    return verification.checks


def _refusal(summary: Summary) -> str:
    outcome = "Nothing was published."
    if summary.up_to_date:
        outcome = "OUTPUT holds this release from an earlier run, and was left alone."
    ways_out = []
    if not all(limit.holds for limit in summary.limits):
        ways_out.append("microagg tune looks for settings within the limits.")
    if len(summary.broken_limits) > sum(not limit.holds for limit in summary.limits):
        ways_out.append("Mend each warning's cause, or accept its risk with --allow CODE.")
    return " ".join([*summary.broken_limits, outcome, *ways_out])
