"""What differs between file systems: their servers, uploads, errors and listings."""

import datetime
import errno
from typing import Any
from urllib.parse import urlsplit

from microagg_dist.storage.stores.local import NO_ROOM
from microagg_dist.storage.stores.store import BLOCK_BYTES, Entry

# Left to their defaults, these clients hold hundreds of megabytes of an upload at once.
UPLOAD_OPTIONS: dict[str, dict[str, int]] = {
    "s3": {"chunksize": BLOCK_BYTES, "max_concurrency": 1},
    "gcs": {"chunksize": BLOCK_BYTES},
    "azure": {"max_concurrency": 1},
}
_LASTING = (FileNotFoundError, PermissionError, ValueError, TypeError, NotImplementedError)
_TRANSIENT_STATUS = (408, 429)


def server_of(kind: str, fs: Any, url: str) -> str:
    """Where the requests go, however that was configured; "" for the provider's own service."""
    if kind == "s3":
        url = fs.s3.meta.endpoint_url
    elif kind == "gcs":
        url = fs.base
    elif kind == "azure":
        url = fs.service_client.url
    elif not getattr(fs, "host", None):
        return ""
    address = urlsplit(url)
    host = (address.hostname or "").replace("localhost", "127.0.0.1")
    if host.endswith((".amazonaws.com", ".googleapis.com")):  # a bucket has one name in all regions
        return ""
    port = "" if address.port in (None, 80, 443) else f":{address.port}"
    account = address.path.replace("/", ":").rstrip(":") if kind == "azure" else ""
    return host + port + account


def abort_s3_uploads(fs: Any, root: str) -> None:
    """A killed upload keeps its parts, which no listing of the objects shows."""
    bucket, _, key = root.partition("/")
    where = {"Bucket": bucket, "Prefix": key and f"{key}/"}
    while True:
        page = fs.call_s3("list_multipart_uploads", **where)
        for upload in page.get("Uploads", ()):
            fs.call_s3(
                "abort_multipart_upload",
                Bucket=bucket,
                Key=upload["Key"],
                UploadId=upload["UploadId"],
            )
        if not page.get("IsTruncated"):
            return
        where |= {"KeyMarker": page["NextKeyMarker"], "UploadIdMarker": page["NextUploadIdMarker"]}


def is_missing(error: Exception) -> bool:
    """Azure's client lets its own error through for a missing container."""
    return isinstance(error, FileNotFoundError) or getattr(error, "status_code", None) == 404


def is_transient(error: BaseException) -> bool:
    if not isinstance(error, Exception) or isinstance(error, _LASTING):
        return False
    if any(word in type(error).__name__ for word in ("Credential", "Authentication", "Profile")):
        return False
    for name in ("status_code", "status", "code"):
        status = getattr(error, name, None)
        if isinstance(status, int) and 400 <= status < 500:
            return status in _TRANSIENT_STATUS
    return getattr(error, "errno", None) not in (*NO_ROOM, errno.EINVAL)


def entry_of(name: str, details: dict[str, Any]) -> Entry:
    def first(*keys: str) -> Any:
        return next((details[key] for key in keys if details.get(key)), None)

    modified = first("LastModified", "last_modified", "mtime", "created")
    if isinstance(modified, datetime.datetime):
        modified = modified.timestamp()
    seconds = float(modified) if isinstance(modified, int | float) else 0.0
    version = first("ETag", "etag", "generation") or seconds or modified or ""
    return Entry(name, int(details["size"]), str(version).strip('"'), seconds)
