"""Release one month from a job file, if it passes `verify` against its input. Made for cron:

    15 3 2-6 * *  cd /srv/statistics && venv/bin/python jobs/monthly_release.py configs/local.toml

The job file's paths hold {month}. It should have noise, a pinned series and a list of the columns
to release, as docs/schedule.md explains; this job warns of each that it lacks. A try that fails is
resumed by the next, and a month that is done is only verified again. The exit status is that of
`microagg`.
"""

import argparse
import datetime
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from microagg_dist import MicroaggError, read_job_file, run


def release_and_verify(job: Mapping[str, Any]) -> None:
    summary = run(**{**job, "verify": True})
    if summary.dry_run:
        print(f"Dry run: {summary.rows:,} rows would be released.")
        return
    state = "Up to date" if summary.up_to_date else "Released"
    print(f"{state} and verified: {summary.rows:,} rows.")


def release_month(job: Mapping[str, Any]) -> None:
    for gap in gaps_in(job):
        print(f"Warning: {gap}", file=sys.stderr)
    release_and_verify(job)


def gaps_in(job: Mapping[str, Any]) -> Iterator[str]:
    """What makes a job file unsafe to run month after month."""
    shared = job.get("noise")
    plain = [name for name, own in job["columns"].items() if not own.get("noise", shared)]
    for name in plain:
        yield f"Column {name!r} has no noise, so each month narrows its values down."
    if len(plain) < len(job["columns"]) and "series" not in job:
        yield "No series is pinned, so a changed secret would go unnoticed."
    if "pass_through" not in job and not job.get("drop_others"):
        yield "There is no pass_through list, so a new column would be published as it is."


def previous_month(today: datetime.date) -> str:
    return f"{today.replace(day=1) - datetime.timedelta(days=1):%Y-%m}"


def job_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", help="the job file")
    parser.add_argument(
        "--var", action="append", default=[], type=_pair, metavar="NAME=VALUE", help="fills {NAME}"
    )
    return parser


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write it as NAME=VALUE")
    return name, value


def exit_status(work: Callable[[], None]) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the lock is given back
    try:
        work()
    except MicroaggError as error:
        print(f"Error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("Error: Interrupted. The same command resumes.", file=sys.stderr)
        return 1
    return 0


def main() -> int:
    parser = job_parser(__doc__)
    parser.add_argument(
        "--month", default=previous_month(datetime.date.today()), help="default: last month"
    )
    given = parser.parse_args()
    variables = {"month": given.month} | dict(given.var)
    return exit_status(lambda: release_month(read_job_file(given.config, variables)))


if __name__ == "__main__":
    sys.exit(main())
