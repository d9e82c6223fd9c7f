"""The package's rooms, its public surface, and running from a read-only install."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import microagg_dist

PACKAGE = Path(microagg_dist.__file__).parent
BASICS = {"errors", "notices", "results", "_version"}
ROOMS = [
    *("cli", "commands", "verification", "report", "measures", "disclosure", "exports", "release"),
    *("engine", "readers", "parquet", "columns", "runtime", "storage", "settings", "solver"),
    "compiled",
]
MAY_IMPORT = {room: {*ROOMS[place:], *BASICS} for place, room in enumerate(ROOMS)}
MAY_IMPORT["solver"] = {"solver", "compiled"}
MAY_IMPORT["compiled"] = {"compiled"}
MAY_IMPORT["verification"] -= {"solver", "report"}
MAY_IMPORT["storage"] -= {"solver"}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_every_folder_is_a_room():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ROOMS)


@pytest.mark.slow
def test_imports_point_down():
    for room, allowed in MAY_IMPORT.items():
        for path in (PACKAGE / room).rglob("*.py"):
            own = {
                name.split(".")[1] for name in imports_of(path) if name.startswith("microagg_dist.")
            }
            assert own <= allowed, path


@pytest.mark.slow
def test_one_place_talks_to_dask_schedulers():
    schedulers = ("distributed", "dask.threaded")
    files = [
        p.parent.name
        for p in PACKAGE.rglob("*.py")
        if any(n.startswith(schedulers) for n in imports_of(p))
    ]
    assert set(files) == {"runtime"}


@pytest.mark.slow
def test_kernels_are_cached_for_the_user_when_the_install_cannot_be_written(tmp_path):
    install = tmp_path / "site/microagg_dist"
    shutil.copytree(PACKAGE, install, ignore=shutil.ignore_patterns("__pycache__", "machine_code"))
    (install / "compiled/machine_code").touch()  # a file in the folder's place stops even root
    script = "import logging, sys; logging.basicConfig(stream=sys.stdout, format='%(message)s')\n"
    script += "logging.getLogger('microagg_dist').setLevel(logging.DEBUG)\n"
    script += "from microagg_dist.solver import trace as t\n"
    script += "print(t.__file__, t.cuts_before(t.np.full(6, 3), 6, 0, 3))"

    def run_with(home):
        environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
        environment |= {"HOME": str(home)}
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=install.parent, env=environment, text=True)

    assert "Compiled solver.trace" in run_with(tmp_path / "home")
    assert "Loaded solver.trace" in run_with(tmp_path / "home")
    assert run_with(os.devnull).endswith(f"\n{install}/solver/trace.py [0 3 6]\n")
