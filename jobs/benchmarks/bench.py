"""Runs commands in turn as whole processes, and measures their time, memory and scratch space."""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

Command = Sequence[object]
_HERE = Path(__file__).parent


class Measured(NamedTuple):
    seconds: float  # the median
    spread: tuple[float, float]
    peak_bytes: int
    scratch_bytes: int
    printed: dict[str, Any]


class Bench:
    """This process stays small and imports no array library: a child's peak starts from its."""

    def __init__(self, folder: Path, scale: float, repeats: int) -> None:
        self.folder = folder
        self.scale = scale
        self.repeats = repeats
        self.output = folder / "release"
        self.work = folder / "work"
        self.results: dict[str, Measured] = {}

    def rows(self, full: int) -> int:
        return max(round(full * self.scale), min(full, 6000))

    def table(self, shape: str, full_rows: int) -> Path:
        rows = self.rows(full_rows)
        extension = shape[-3:] if shape.endswith(("csv", "dta", "sav")) else "parquet"
        path = self.folder / f"{shape}-{rows}.{extension}"
        if not path.exists():
            draft = self.folder / "draft"
            shutil.rmtree(draft, ignore_errors=True)
            subprocess.run(
                [sys.executable, _HERE / "tables.py", shape, str(rows), draft], check=True
            )
            draft.rename(path)
        return path

    def microagg(self, *arguments: object, memory: str = "1GB") -> Command:
        room = ["--memory", memory, "--work-dir", self.work, "--json", "--quiet"]
        return [sys.executable, "-m", "microagg_dist", *arguments, *room]

    def job(self, source: Path, *flags: object, memory: str = "1GB") -> Command:
        columns = () if "-c" in flags else ("-c", "income")
        return self.microagg("run", source, self.output, *columns, *flags, memory=memory)

    def rival(self, *arguments: object) -> Command:
        return [sys.executable, _HERE / "rivals.py", *arguments]

    def warm(self, *commands: Command) -> None:
        """Run these unmeasured, so that compiled code is in its cache."""
        # As an installer does. An editable install has no bytecode where Python may not write it.
        compileall.compile_dir(_HERE.parents[1] / "microagg_dist", quiet=2)
        for command in commands:
            self._once(command, True)

    def measure(
        self, commands: Mapping[str, Command], repeats: int | None = None, fresh: bool = True
    ) -> list[Measured]:
        """Round by round, so that a slow spell of the machine falls on all of them."""
        rounds = [
            [self._once(command, fresh) for command in commands.values()]
            for _ in range(repeats or self.repeats)
        ]
        for name, runs in zip(commands, zip(*rounds, strict=True), strict=True):
            seconds = [run.seconds for run in runs]
            self.results[name] = result = Measured(
                statistics.median(seconds),
                (min(seconds), max(seconds)),
                max(run.peak_bytes for run in runs),
                max(run.scratch_bytes for run in runs),
                runs[-1].printed,
            )
            print(
                f"{name}: {result.seconds:.2f} s ({min(seconds):.2f} to {max(seconds):.2f}), "
                f"peak {result.peak_bytes / 1e6:.0f} MB",
                file=sys.stderr,
            )
        return [self.results[name] for name in commands]

    def _once(self, command: Command, fresh: bool) -> Measured:
        if fresh:
            shutil.rmtree(self.output, ignore_errors=True)
        os.sync()  # no command pays for the writes of the one before
        done = threading.Event()
        scratch = [0]

        def watch_scratch() -> None:
            while not done.wait(max(0.1, scratch[-1] / 1e10)):
                scratch.append(_size_of(self.work))

        watcher = threading.Thread(target=watch_scratch)
        with tempfile.TemporaryFile() as printed:
            started = time.perf_counter()
            process = subprocess.Popen(list(map(str, command)), stdout=printed)
            watcher.start()
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - started
            done.set()
            watcher.join()
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                raise SystemExit(f"Exit status {process.returncode} from {command}")
            printed.seek(0)
            facts = json.loads(printed.read() or "{}")
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        seconds = facts.get("call_seconds", seconds)
        return Measured(seconds, (seconds, seconds), peak, max(scratch), facts)


def _size_of(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += os.stat(os.path.join(parent, name)).st_size
    return total
