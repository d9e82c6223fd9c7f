"""`microagg demo`: a synthetic income register, released by the real commands."""

import shlex
from pathlib import Path

import click
import pyarrow as pa
import pyarrow.parquet as pq

from microagg_dist.cli import display
from microagg_dist.cli.demo_data import TABLES
from microagg_dist.cli.failures import Stdout
from microagg_dist.errors import InputError, LimitError
from microagg_dist.storage.local import disk_errors

_MARK = {b"microagg-demo": b"synthetic"}
_FLAGS = (
    "-c income -k 5 --by region --keep 0 --drop person_id --partition-by region --overwrite "
    "--known income --known age --known region --limit share_linked=5%"
)


def run_demo(microagg: click.Group, folder: str) -> None:
    if "://" in folder:
        raise InputError("The demo's FOLDER must be on the local disk.")
    register = str(Path(folder, "register.parquet"))
    release = str(Path(folder, "release"))
    report = str(Path(folder, "report.html"))
    rows = _write_tables(Path(folder), Path(report))["register.parquet"]
    click.echo(f"Made {register}: {rows:,} synthetic people, with their region, age and income.")
    click.echo("The other tables beside it are for the examples in the manual.")
    click.echo("(The first run after installing also compiles the numerical code.)")

    click.echo("\nGroups of at least 5 similar incomes hide little. Someone who knows a person's")
    click.echo("income, age and region finds most people's rows, so this release is refused:")
    try:
        _run(microagg, register, release)
    except LimitError as refusal:
        display.show(refusal.summary, as_json=False)

    click.echo("\nIf the incomes of each group must also differ by 20%, the release passes:")
    _run(microagg, register, release, "--min-spread", "20%", "--verify", "--report", report)
    click.echo(
        f"\nThe release is in {release}. Open {report} to see what it cost, and what risk remains."
    )


def _run(microagg: click.Group, register: str, release: str, *flags: str) -> None:
    """Show the command, and run it as it is shown."""
    words = ["run", register, release, *_FLAGS.split(), *flags]
    click.echo(f"\n  microagg {shlex.join(words)}\n")
    microagg.main([*words, "--quiet"], "microagg", standalone_mode=False, obj=Stdout())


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
