"""Whether a release is the one that its job file describes, and that its audit record lists."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from microagg_dist.errors import VerificationError
from microagg_dist.release.audit import ReleasedFile, hash_files
from microagg_dist.release.record import ReleaseRecord
from microagg_dist.runtime.runner import Runner
from microagg_dist.settings.declarations import RULE_KEYS, Rule, Settings
from microagg_dist.storage.store import Store
from microagg_dist.verification.release_files import Inventory, about_files


class Papers(NamedTuple):
    job: Settings | None = None
    audited: Sequence[ReleasedFile] | None = None


NO_PAPERS = Papers()


def check_papers(runner: Runner, store: Store, inventory: Inventory, papers: Papers) -> list[str]:
    """What was found to agree. Raises VerificationError if anything does not."""
    violations: list[str] = []
    checks = []
    if papers.job and inventory.record:
        violations += _against_job(inventory.record, papers.job)
        checks.append("it protects and drops what the job file says, in the way that it says")
    if papers.audited is not None:
        sizes = {part.entry.name: part.entry.size for part in inventory.parts}
        violations += _against_audit(hash_files(runner, store, sizes), papers.audited)
        checks.append("its files are those of the audit record, byte for byte")
    if violations:
        raise VerificationError(violations)
    return checks


def _against_job(record: ReleaseRecord, job: Settings) -> Iterator[str]:
    made = {rule.name: rule for rule in record.columns}
    for rule in job.rules:
        if rule.name not in made:
            yield f"The job file protects {rule.name!r}, but the release does not."
        elif keys := _differing_keys(made[rule.name], rule):
            yield f"Column {rule.name!r} was not released with the job file's {', '.join(keys)}."
    for name in job.drop:
        if name not in record.dropped:
            yield f"The job file drops {name!r}, but the release does not."
    listed = job.listed_columns
    keeps_to_list = record.pass_through is not None and set(record.pass_through) <= set(
        listed or ()
    )
    agreements = {
        "joint": record.joint == job.joint,
        "series": job.series in (None, record.series),
        "totals": dict(record.totals) == job.totals,
        "where": dict(record.where) == job.where,
        "partition_by": record.partition_by == job.partition_by,
        "pass_through": listed is None or keeps_to_list,
    }
    for key, agrees in agreements.items():
        if not agrees:
            yield f"The release was not made with the job file's {key}."


def _differing_keys(made: Rule, asked: Rule) -> list[str]:
    keys = [key for key in RULE_KEYS if getattr(made, key) != getattr(asked, key)]
    # A run adds the missing codes that its input declares to the kept values.
    has_only_more = made.keep[: len(asked.keep)] == asked.keep
    return [key for key in keys if not (key == "keep" and has_only_more)]


def _against_audit(found: Sequence[ReleasedFile], audited: Sequence[ReleasedFile]) -> Iterator[str]:
    now = {file.name: file for file in found}
    then = {file.name: file for file in audited}
    changed = [name for name in now if name in then and now[name] != then[name]]
    yield from about_files(sorted(then.keys() - now.keys()), "of the audit record is missing")
    yield from about_files(sorted(now.keys() - then.keys()), "is not in the audit record")
    yield from about_files(changed, "has other bytes than the audit record says")
