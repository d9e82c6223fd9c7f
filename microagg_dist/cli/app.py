"""The commands, and how they end."""

import atexit
import ctypes
import gc
import os
import signal
import sys
from typing import Any, NoReturn

import click
import msgspec

from microagg_dist._version import __version__
from microagg_dist.cli import display
from microagg_dist.cli.failures import exit_status
from microagg_dist.cli.options import Command, single
from microagg_dist.cli.progress import perform
from microagg_dist.commands.call import Call
from microagg_dist.errors import VerificationError


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with `microagg demo`. `microagg COMMAND --help` has flags and examples.",
)
@click.version_option(__version__, prog_name="microagg-dist")
def microagg() -> None:
    """Release the means of groups of at least k similar records, with the least possible loss."""


@microagg.command(
    cls=Command,
    epilog="""
  Protect income in groups of at least 5 within each region, and leave zeros as they are:
    microagg run register.parquet release/ -c income -k 5 --by region --keep 0

  Protect two columns together, leave out an identifier, and write a report:
    microagg run survey.csv release/ -c wage -c tax --joint path --drop id --report report.html

  Run a job file:
    microagg run --config monthly.toml --var month=2025-01
""",
)
@click.argument("input", required=False)
@click.argument("output", required=False)
def run(input: str | None, output: str | None, **flags: Any) -> None:
    """Write a release of INPUT to the folder OUTPUT.

    INPUT is a file (Parquet, CSV, Stata, SPSS, SAS or Excel), a folder, a glob, a Delta table or
    an Iceberg table's metadata file, on disk or as a URL. In the release, each value of a protected
    column is replaced by the mean of a group of at least k similar records.
    """
    call = Call.of("run", flags, input=input, output=output)
    summary = perform("run", call)
    display.show(summary, call.as_json)


@microagg.command(
    cls=Command,
    epilog="""
  Check a release by itself, as anyone who receives it can:
    microagg verify release/

  Check too that it is a true release of its input:
    microagg verify release/ --original register.parquet

  Check it against its job file, the input that this names, and its audit record:
    microagg verify --config monthly.toml --var month=2025-01 --audit 2025-01.json
""",
)
@click.argument("output", required=False)
@click.option(
    "--original",
    metavar="INPUT",
    multiple=True,
    callback=single,
    help="Compare with the release's input too.",
)
def verify(output: str | None, original: str | None, **flags: Any) -> None:
    """Check that the release at OUTPUT keeps its promises.

    It must be whole, and no value in it may be rarer than k.
    """
    call = Call.of("verify", flags, output=output, input=original)
    summary = perform("verify", call)
    display.show(summary, call.as_json)


@microagg.command(
    cls=Command,
    epilog="""
  Look at a file, and draft a job file to check and then run:
    microagg inspect survey.dta --write job.toml
    microagg run survey.dta release/ --config job.toml
""",
)
@click.argument("input")
@click.option(
    "--write", metavar="JOB", multiple=True, callback=single, help="Draft a commented job file."
)
@click.option("--overwrite", is_flag=True, help="Replace JOB if it exists.")
def inspect(input: str, write: str | None, overwrite: bool, **flags: Any) -> None:
    """Describe each column of INPUT from a sample, and guess its role. Writes no release."""
    call = Call.of("inspect", flags, input=input, write=write, overwrite=overwrite)
    found = perform("inspect", call)
    display.show(found, call.as_json)


@microagg.command(
    cls=Command,
    epilog="""
  See what groups of 3, 10 and 100 within each region would lose:
    microagg sweep register.parquet -c income -k 3,10,100 --by region

  See how many records someone finds who knows their wage and tax, with and without a spread:
    microagg sweep survey.csv -c wage -c tax -k 5 --min-spread none,10% --known wage --known tax
""",
)
@click.argument("input", required=False)
def sweep(input: str | None, **flags: Any) -> None:
    """Compare loss and risk at several k, spreads and noises. Writes no release."""
    call = Call.of("sweep", flags, input=input)
    summary = perform("sweep", call)
    display.show(summary, call.as_json)


@microagg.command(
    cls=Command,
    epilog="""
  Find settings under which at most 10% of the records can be linked, and release with them:
    microagg tune survey.csv -c wage -c tax -k 5 --limit share_linked=10% --write job.toml
    microagg run survey.csv release/ --config job.toml
""",
)
@click.argument("input", required=False)
@click.option(
    "--write", metavar="JOB", multiple=True, callback=single, help="Write the best as a job file."
)
@click.option("--overwrite", is_flag=True, help="Replace JOB if it exists.")
def tune(input: str | None, write: str | None, overwrite: bool, **flags: Any) -> None:
    """Find the settings that lose least within the limits. Writes no release.

    It raises k and the spread from those that are given, and tries --joint path. With a
    --noise-key and a secret, and without --series, it tries noise too.
    """
    call = Call.of("tune", flags, input=input, write=write, overwrite=overwrite)
    summary = perform("tune", call)
    display.show(summary, call.as_json)


@microagg.command(
    cls=Command,
    epilog="""
  Publish a release as one CSV file, with its rows in a random order:
    microagg export release/ public.csv --shuffle

  Give it to the users of Stata, with its labels:
    microagg export release/ public.dta
""",
)
@click.argument("release")
@click.argument("file")
@click.option("--shuffle", is_flag=True, help="Put the rows in an order that nobody can reproduce.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@click.option("--raw-text", is_flag=True, help="CSV: put no apostrophe before text like =A1.")
def export(release: str, file: str, **flags: Any) -> None:
    """Check the release at RELEASE, and write it as one FILE.

    FILE ends in .csv, .tsv, .csv.gz, .tsv.gz, .parquet, .dta (Stata) or .sav (SPSS). It appears
    whole or not at all.
    """
    switches = {name: flags.pop(name) for name in ("shuffle", "overwrite", "raw_text")}
    call = Call.of("export", flags, release=release, file=file, **switches)
    try:
        summary = perform("export", call)
    except VerificationError as error:
        error.consequence = "The release is not sound, so nothing was exported."
        raise
    display.show_warnings(summary)
    order = " in a random order" * summary.shuffled
    line = f"Exported {summary.rows:,} rows{order} to {display.printable(summary.file)}."
    click.echo(msgspec.json.encode(summary) if call.as_json else line)


@microagg.command()
@click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
def warm(as_json: bool, quiet: bool) -> None:
    """Compile the numerical code ahead of time.

    This is for an image or a shared installation. The code is kept in the package's folder, or in
    NUMBA_CACHE_DIR if that is set. It can be read-only from then on, and serves the other
    processors of this family too.
    """
    from microagg_dist.commands import warm as command

    if not quiet:
        click.echo("Compiling. This takes a minute or two.", err=True)
    warmed = command.warm()
    if warmed.tied_kernels:
        click.echo(
            f"Warning: {warmed.tied_kernels} kernels run on this kind of processor only. For code "
            "that runs on any, warm again with NUMBA_CPU_NAME=generic.",
            err=True,
        )
    line = f"{warmed.kernels} compiled kernels are in {display.printable(warmed.folder)}."
    click.echo(msgspec.json.encode(warmed) if as_json else line)


@microagg.command()
@click.argument("folder", default="microagg-demo")
def demo(folder: str) -> None:
    """Make a synthetic income register in FOLDER, and release it."""
    from microagg_dist.cli.demo import run_demo

    run_demo(microagg, folder)


def main() -> NoReturn:
    """The process's entry point."""
    # Importing Numba and Dask makes many lasting objects. The collector would go over them
    # again and again at the start, and once more at the end.
    gc.set_threshold(200_000, 5, 100)
    atexit.register(gc.freeze)
    _keep_freed_memory()
    # A thread that has decoded a page should not wait long for one that is importing Numba.
    sys.setswitchinterval(5e-5)
    # No stage uses BLAS, and its idle threads would spin on the cores that the tasks need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's stop is a Ctrl-C
    sys.exit(exit_status(microagg, sys.argv[1:]))


def _keep_freed_memory() -> None:
    """Have glibc give a task's arrays to the next task, not back to the system to be zeroed."""
    trim_threshold = -1
    mmap_threshold = -3
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 128 << 20)
