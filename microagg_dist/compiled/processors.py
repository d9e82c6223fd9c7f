"""Which machine code this processor can run, and machine code for the others of its family.

An image is seldom built on the processor that runs it. So a kernel that Numba has optimised once
is also translated for each level of the family, and a run takes the highest that it has the
instructions for. No level reorders or fuses arithmetic, so all give the same bits.
"""

import functools
import platform
import re
from collections.abc import Sequence

import xxhash

_V3 = "cx16 popcnt sahf sse3 ssse3 sse4.1 sse4.2 avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"
_V4 = f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl"
# LLVM's names for the levels, best first, with the instructions that each needs.
_X86_LEVELS = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64": ""}
_OTHER_LEVELS = {"generic": ""}
# What the optimiser may have chosen for this processor or this machine, and others lack.
_UNPORTABLE = re.compile(r"@llvm\.(x86\.(?!atomic)|aarch64\.sve\.)|\bvscale\b|@__svml_")


def family() -> str:
    return f"{platform.system()}-{platform.machine()}"


def levels() -> dict[str, str]:
    return _X86_LEVELS if platform.machine() in ("x86_64", "AMD64") else _OTHER_LEVELS


@functools.cache
def runnable() -> list[str]:
    """A name for this very processor, and then the levels that it can run, best first.

    Numba's documented settings, such as NUMBA_CPU_NAME=generic, count as they do for compiling.
    """
    import llvmlite.binding as llvm
    from numba import config

    model = config.CPU_NAME or llvm.get_host_cpu_name()
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell
            features = ""
        if not config.ENABLE_AVX:
            features = features.replace("+avx", "-avx")
    present = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    own = f"{model}-{xxhash.xxh32_hexdigest(features.encode())}"
    return [own, *(level for level, needs in levels().items() if present >= set(needs.split()))]


def machine_code(bitcode: bytes, wanted: Sequence[str]) -> dict[str, bytes]:
    """An object file for each of these levels; none if the bitcode is tied to this processor."""
    import llvmlite.binding as llvm

    if not wanted or _UNPORTABLE.search(str(llvm.parse_bitcode(bitcode))):
        return {}
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"  # as Numba chooses
    objects = {}
    for level in wanted:
        machine = target.create_target_machine(
            cpu=level, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
        )
        objects[level] = machine.emit_object(llvm.parse_bitcode(bitcode))  # it alters the module
    return objects
