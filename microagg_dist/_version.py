import functools
import hashlib
from pathlib import Path

__version__ = "0.2.0"


@functools.cache
def build() -> str:
    """The version and a digest of the source: two checkouts can share a version number."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:12]}"
