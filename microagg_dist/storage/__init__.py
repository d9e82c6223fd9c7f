"""Places that hold files: local disks and fsspec URLs, with their locks and credentials.

Nothing here knows a file format. `store.py` states what every store guarantees.
"""

import os
from collections.abc import Mapping
from typing import Any

from microagg_dist.storage.local import LocalStore
from microagg_dist.storage.store import Store, is_local


def open_store(location: str, options: Mapping[str, Any] | None = None) -> Store:
    """The store rooted at a local path or an fsspec URL."""
    if is_local(location):
        path = location.removeprefix("file://").removeprefix("local://")
        return LocalStore(os.path.realpath(os.path.expanduser(path)))
    # These are imported late, as fsspec is slow to import and paramiko is an extra.
    scheme = location.partition("://")[0]
    options = dict(options or {})
    if scheme in ("s3", "s3a"):
        from microagg_dist.storage.s3 import S3Store

        return S3Store(location, options)
    if scheme in ("http", "https"):
        from microagg_dist.storage.http import HttpStore

        return HttpStore(location, options)
    if scheme in ("sftp", "ssh"):
        from microagg_dist.storage.sftp import SftpStore

        return SftpStore(location, options)
    from microagg_dist.storage.remote import RemoteStore

    return RemoteStore(location, options)
