"""Kernels in processes of their own, each test with its own cache."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import microagg_dist

RELEASE = """
import microagg_dist
print(microagg_dist.microaggregate([9.0, 1, 2, 3, 7, 8], method="fixed").tolist())
"""
LIBRARY = {
    "numbers_": "STEP = 1\nBASE = 0",
    "unrelated": "",
    "helpers": """
from microagg_dist.compiled.kernels import inline
@inline
def double(x):
    return 2 * x
""",
    "kernels": """
import numbers_, unrelated
from helpers import double
from microagg_dist.compiled.kernels import kernel
from numbers_ import STEP
@kernel
def compute(x):
    return double(x) + STEP + numbers_.BASE
""",
}
COMPUTE = "import kernels; print(kernels.compute(10))"


LOG = """
import logging, sys
logging.getLogger("microagg_dist.compiled").setLevel(logging.DEBUG)
logging.getLogger("microagg_dist.compiled").addHandler(logging.StreamHandler(sys.stdout))
"""
pytestmark = pytest.mark.slow


def output_of(folder, script, **variables):
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(folder / "cache"),
        "PYTHONPATH": str(Path(microagg_dist.__file__).parents[1]),
    }
    command = [sys.executable, "-B", "-c", LOG + script]
    done = subprocess.run(
        command, cwd=folder, env=environment | variables, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


def run(folder, script):
    """The last line printed, the counts of kernels compiled and loaded, and the warnings."""
    out, warnings = output_of(folder, script)
    return out.splitlines()[-1], out.count("Compiled "), out.count("Loaded "), warnings


def cached(folder):
    return sorted((folder / "cache/microagg-dist").iterdir())


@pytest.fixture
def library(tmp_path):
    for name, source in LIBRARY.items():
        (tmp_path / f"{name}.py").write_text(source)
    return tmp_path


def overwritten(data, patch):
    start = max(len(data) - len(patch), 0) // 2
    return (data[:start] + patch + data[start + len(patch) :])[: len(data)]


DAMAGES = [
    lambda data: overwritten(data, b"\xff" * 64),
    lambda data: overwritten(data, bytes(512)),
    lambda data: data[: len(data) // 2],
]


def test_a_damaged_kernel_is_compiled_again_and_never_loaded(tmp_path):
    released = "[8.0, 2.0, 2.0, 2.0, 8.0, 8.0]"
    values, kernels, loaded, _ = run(tmp_path, RELEASE)
    assert (values, loaded) == (released, 0)
    for path, damage in zip(cached(tmp_path)[-3:], DAMAGES, strict=True):
        path.write_bytes(damage(path.read_bytes()))

    assert run(tmp_path, RELEASE) == (released, 3, kernels - 3, "")
    assert run(tmp_path, RELEASE) == (released, 0, kernels, "")


def test_a_kernel_whose_checksum_is_damaged_or_missing_is_compiled_again(library):
    run(library, COMPUTE)
    [file] = cached(library)
    file.write_bytes(bytes(16) + file.read_bytes()[16:])
    assert run(library, COMPUTE) == ("21", 1, 0, "")
    file.write_bytes(b"")
    assert run(library, COMPUTE) == ("21", 1, 0, "")


def test_a_kernel_is_renewed_by_an_edit_to_what_it_uses_and_by_no_other(library):
    assert run(library, COMPUTE) == ("21", 1, 0, "")
    (library / "unrelated.py").write_text("EDITED = True")
    assert run(library, COMPUTE) == ("21", 0, 1, "")
    (library / "helpers.py").write_text(LIBRARY["helpers"].replace("2 *", "3 *"))
    assert run(library, COMPUTE) == ("31", 1, 0, "")
    (library / "numbers_.py").write_text("STEP = 2\nBASE = 0")
    assert run(library, COMPUTE) == ("32", 1, 0, "")
    (library / "numbers_.py").write_text("STEP = 2\nBASE = 100")
    assert run(library, COMPUTE) == ("132", 1, 0, "")


def test_a_kernel_runs_when_the_disk_is_too_full_to_save_it(library):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))\n"
    assert run(library, limit + COMPUTE) == ("21", 1, 0, "")
    assert not cached(library)
    assert run(library, COMPUTE) == ("21", 1, 0, "")


def test_loading_skips_the_compilers_imports(library):
    script = "import kernels, sys; print(kernels.compute(10), 'numba.np.linalg' in sys.modules)"
    assert run(library, script) == ("21 True", 1, 0, "")
    assert run(library, script) == ("21 False", 0, 1, "")


def test_a_kernel_runs_with_a_warning_when_numba_saves_and_loads_in_another_way(library):
    changed = "from numba.core.compiler import CompileResult as c; del c._rebuild, c._reduce\n"
    run(library, COMPUTE)
    value, compiled, loaded, warnings = run(library, changed + COMPUTE)
    assert (value, compiled, loaded) == ("21", 1, 0)
    assert "compiled code cannot be kept" in warnings


def test_a_kernel_compiles_when_numba_no_longer_knows_a_private_option(library):
    changed = "from numba.core.cpu import CPUTargetOptions as o\n"
    changed += "for base in o.__mro__:\n    '_nrt' in vars(base) and delattr(base, '_nrt')\n"
    value, _, _, warnings = run(library, changed + COMPUTE)
    assert value == "21"
    assert "compute is compiled in a slower way" in warnings


def test_the_bits_stay_when_llvmlite_can_no_longer_build_the_operations(tmp_path):
    values = np.random.default_rng(0).lognormal(10, 1, 140_000)  # enough rows for SIMD
    np.save(tmp_path / "values.npy", values)
    script = """
import numba, numpy as np, microagg_dist
from llvmlite import ir
from microagg_dist.solver import shuffle

def without(method, refused):
    def changed(self, *arguments, **named):
        if refused in arguments:
            raise TypeError
        return method(self, *arguments, **named)
    return changed

del ir.VectorType, ir.IRBuilder.ctlz
ir.Instruction.set_metadata = without(ir.Instruction.set_metadata, "unpredictable")
ir.Function.__init__ = without(ir.Function.__init__, "llvm.prefetch.p0")
np.save("released.npy", microagg_dist.microaggregate(np.load("values.npy")))
print(shuffle.split(np.array([[5.0], [6], [7]]), np.array([1, 0, 1]), 2)[0].tolist())
"""
    shards, _, _, warnings = run(tmp_path, script)

    released = np.load(tmp_path / "released.npy")
    assert released.tobytes() == microagg_dist.microaggregate(values).tobytes()
    assert shards == "[[6.0], [5.0], [7.0]]"
    for name in ("_solve_lanes", "_solve_strata", "_sort_runs", "_split"):
        assert f" {name} is compiled in a slower way" in warnings
