"""`microagg warm`. Each test has processes of its own, as a kernel is compiled once in each."""

import ast
import json
import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import microagg_dist
from microagg_dist.compiled import processors

pytestmark = pytest.mark.slow
PACKAGE = Path(microagg_dist.__file__).parent


def kernels_in_the_source():
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if "kernel" in map(ast.unparse, getattr(node, "decorator_list", ())):
                yield f"{module}.{node.name}"


def python(script, *arguments, **options):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, text=True, capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_jobs_of_warm_reach_every_kernel():
    script = """
from microagg_dist.commands import warm
warm.run_jobs()
print(*(name.rpartition("-")[0] for name in warm.cache.used))
"""
    assert set(python(script).split()) == set(kernels_in_the_source())


# One small job stands for those of `warm`, as each kernel takes seconds to compile.
COMMAND = """
import logging, sys
import numpy as np
from microagg_dist.cli import main
from microagg_dist.commands import warm
from microagg_dist.solver.sort import sort_records
logging.basicConfig(stream=sys.stdout, format="%(message)s")
logging.getLogger("microagg_dist").setLevel(logging.DEBUG)

def job():
    values = np.random.default_rng(0).lognormal(size=(5000, 1))
    assert np.array_equal(sort_records(values, 1).order, np.argsort(values[:, 0]))

warm.run_jobs = job
main() if sys.argv[1:] else job()
"""
HASWELL = "+cx16,+popcnt,+sahf,+sse3,+ssse3,+sse4.1,+sse4.2,+avx,+avx2,+bmi,+bmi2,+f16c,+fma"
HASWELL += ",+lzcnt,+movbe,+xsave"


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Runs COMMAND in a warmed installation that has been moved, and without a home folder."""
    built, site = tmp_path_factory.mktemp("built"), tmp_path_factory.mktemp("image") / "site"
    unwarmed = shutil.ignore_patterns("machine_code")
    shutil.copytree(PACKAGE, built / "microagg_dist", ignore=unwarmed)
    plain = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    plain |= {"HOME": os.devnull}
    printed = python(COMMAND, "warm", "--json", cwd=built, env=plain).splitlines()[-1]
    shutil.copytree(built, site, copy_function=shutil.copy)  # with other times, as in a layer
    folder = site / "microagg_dist/compiled/machine_code"
    assert json.loads(printed)["kernels"] == len(os.listdir(folder)) > 0
    assert json.loads(printed)["tied_kernels"] == 0
    refuse_writing = """
import sys
def refuse(event, arguments):  # no mode stops root
    is_writing = event == "os.mkdir" or (event == "open" and "w" in str(arguments[1]))
    if is_writing and "machine_code" in str(arguments[0]):
        raise OSError(30, "Read-only file system")
sys.addaudithook(refuse)
"""
    return lambda **more: python(refuse_writing + COMMAND, cwd=site, env=plain | more)


def test_a_read_only_image_compiles_nothing(image):
    log = image()
    assert "Loaded solver.sort" in log and "Compiled" not in log


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are the levels of x86-64")
@pytest.mark.parametrize(
    "processor, level",
    [
        ({"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": HASWELL}, "x86-64-v3"),
        ({"NUMBA_CPU_NAME": "generic"}, "x86-64"),
    ],
)
def test_another_processor_loads_the_best_code_that_it_can_run(image, processor, level):
    if level != "x86-64" and level not in processors.runnable():
        pytest.skip("this processor is older than that")
    lines = image(**processor).splitlines()
    assert lines and all(re.fullmatch(rf"Loaded \S+ for {level}", line) for line in lines)
