"""`microagg demo`: a synthetic income register, released through the real pipeline."""

import shlex
from pathlib import Path

import click
import pyarrow as pa
import pyarrow.parquet as pq

from microagg_dist.cli import display
from microagg_dist.cli.demo_data import TABLES
from microagg_dist.cli.progress import perform
from microagg_dist.commands.call import Call
from microagg_dist.errors import InputError
from microagg_dist.storage.local import disk_errors

_MARK = {b"microagg-demo": b"synthetic"}


def run_demo(folder: str) -> None:
    if "://" in folder:
        raise InputError("The demo's FOLDER must be on the local disk.")
    register, release, report = (
        str(Path(folder, name)) for name in ("register.parquet", "release", "report.html")
    )
    rows = _write_tables(Path(folder), Path(report))["register.parquet"]
    click.echo(f"Made {register}: {rows:,} synthetic people, with their region, age and income.")
    click.echo("The survey, firms and tax returns beside it are for the recipes in the manual.")
    click.echo(
        "Releasing income within each region, in groups of at least 5 whose incomes span at least "
        "10%; zero stays zero:\n"
    )
    flags = (
        "-c income -k 5 --min-spread 10% --by region --keep 0 --drop person_id "
        "--partition-by region --overwrite"
    )
    click.echo(
        f"  microagg run {shlex.join([register, release])} {flags} --report {shlex.quote(report)}\n"
    )
    click.echo("(The first run after installing also compiles the kernels.)")
    settings = {"columns": ["income"], "k": 5, "min_spread": "10%", "by": ["region"], "keep": [0]}
    settings |= {
        "drop": ["person_id"],
        "partition_by": ["region"],
        "report": report,
        "overwrite": True,
    }
    call = Call.of("run", settings, input=register, output=release)
    display.show(perform("run", call), as_json=False)
    click.echo(f"\n  microagg verify {shlex.quote(release)} --original {shlex.quote(register)}\n")
    call = Call.of("verify", {"quiet": True}, output=release, original=register)
    display.show(perform("verify", call), as_json=False)
    click.echo(
        f"\nThe release is in {release}. Open {report} to see what it cost, and what risk remains."
    )


def _write_tables(folder: Path, report: Path) -> dict[str, int]:
    """Returns the tables' row counts. Only files that an earlier demo wrote are replaced."""
    foreign = any((folder / name).exists() and not _is_ours(folder / name) for name in TABLES)
    if foreign or (report.exists() and not _is_ours(folder / "register.parquet")):
        raise InputError(f"{folder} has files that the demo would replace. Name another folder.")
    rows = {}
    for name, make in TABLES.items():
        table = make()
        with disk_errors("write", str(folder / name)):
            folder.mkdir(parents=True, exist_ok=True)
            pq.write_table(table.replace_schema_metadata(_MARK), folder / name)
        rows[name] = len(table)
    return rows


def _is_ours(path: Path) -> bool:
    try:
        return bool(_MARK.items() <= (pq.read_schema(path).metadata or {}).items())
    except (OSError, pa.ArrowException):
        return False
