"""How fsspec's file systems differ: in their options, their errors and their listings."""

import datetime
import errno
import inspect
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from microagg_dist.errors import Cause, InputError, MicroaggError, checking_settings
from microagg_dist.settings.declarations import Resources
from microagg_dist.storage.local import NO_ROOM
from microagg_dist.storage.store import (
    BLOCK_BYTES,
    Entry,
    MissingFileError,
    RefusedError,
    StorageError,
)

_KINDS = {"s3a": "s3", "gs": "gcs", "az": "azure", "abfs": "azure", "abfss": "azure", "ssh": "sftp"}
_CLOUD_OPTIONS = {
    "s3": "anon endpoint_url key secret token profile use_ssl client_kwargs config_kwargs "
    "s3_additional_kwargs requester_pays cache_regions session",
    "gcs": "project access token endpoint_url consistency requests_timeout requester_pays "
    "session_kwargs default_location",
    "azure": "anon account_name account_key account_host connection_string credential sas_token "
    "client_id client_secret tenant_id",
}
CLOUDS = {kind: frozenset(names.split()) for kind, names in _CLOUD_OPTIONS.items()}
_SFTP_OPTIONS = {
    "username",
    "password",
    "key_filename",
    "passphrase",
    "look_for_keys",
    "allow_agent",
    "host_key_policy",
}
_S3_CLIENT_KEYS = {"endpoint_url", "region_name", "aws_access_key_id", "verify"}


def kind_of(url: str) -> str:
    """One name for all the schemes of a store. For a cloud it is the name of its extra."""
    scheme = url.partition("://")[0].rpartition("::")[2]
    return _KINDS.get(scheme, scheme)


def options_for(url: str, options: Mapping[str, Any], file_system: type) -> dict[str, Any]:
    """Without those of other clouds, which this store would choke on or send to its server."""
    kind = kind_of(url)
    own = CLOUDS.get(kind) or set(inspect.signature(file_system.__init__).parameters)  # type: ignore[misc]
    foreign = set().union(*CLOUDS.values()) - own
    if kind in (*CLOUDS, "http", "https"):
        foreign |= _SFTP_OPTIONS
    if kind != "s3" and _S3_CLIENT_KEYS & set(options.get("client_kwargs") or ()):
        foreign.add("client_kwargs")
    return {key: value for key, value in options.items() if key not in foreign}


@checking_settings()
def check_storage_options(
    resources: Resources, input: str | None, output: str | None, *side_files: str | None
) -> None:
    """One cloud must not get another's token."""
    places = [
        (input, resources.input_storage_options),
        (output, resources.output_storage_options),
        (resources.work_dir, resources.work_storage_options),
        *((file, {}) for file in side_files),
    ]
    clouds = [(kind_of(url), own) for url, own in places if url and "://" in url]
    for key in resources.storage_options:
        takers = {kind for kind, own in clouds if key in CLOUDS.get(kind, ()) and key not in own}
        if len(takers) > 1:
            raise InputError(
                f"The storage option {key} would go to both {' and '.join(sorted(takers))}. Give "
                "it with --input-storage-option, --output-storage-option or --work-storage-option."
            )


# Left to their defaults, these clients hold hundreds of megabytes of an upload at once.
UPLOAD_OPTIONS: dict[str, dict[str, int]] = {
    "s3": {"chunksize": BLOCK_BYTES, "max_concurrency": 1},
    "gcs": {"chunksize": BLOCK_BYTES},
    "azure": {"max_concurrency": 1},
}
_DENIAL_NAMES = ("Credential", "Authentication", "Profile", "HostKey")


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


def cause_of(error: BaseException) -> Cause:
    """What a library's error means. Only STORE_UNAVAILABLE may pass, and is tried again."""
    codes = (getattr(error, name, None) for name in ("status_code", "status", "code"))
    status = next((code for code in codes if isinstance(code, int)), 0)
    number = getattr(error, "errno", None)
    if isinstance(error, FileNotFoundError | NotADirectoryError) or status == 404:
        return Cause.NOT_FOUND
    is_denied = (
        isinstance(error, PermissionError)
        or status in (401, 403)
        or any(word in type(error).__name__ for word in _DENIAL_NAMES)
        or str(error).startswith("Forbidden")  # gcsfs raises a 403 as a plain OSError
    )
    if is_denied:
        return Cause.ACCESS_DENIED
    if number in NO_ROOM:
        return Cause.NO_ROOM
    is_refused = (
        isinstance(error, ValueError | TypeError | NotImplementedError)
        or (400 <= status < 500 and status not in (408, 429))
        or number in (errno.EINVAL, errno.ENOSYS)
    )
    return Cause.REQUEST_REFUSED if is_refused else Cause.STORE_UNAVAILABLE


def is_outage(error: BaseException) -> bool:
    is_foreign = isinstance(error, Exception) and not isinstance(error, MicroaggError)
    return is_foreign and cause_of(error) is Cause.STORE_UNAVAILABLE


def storage_error(message: str, cause: Cause) -> StorageError:
    kinds = {Cause.NOT_FOUND: MissingFileError, Cause.STORE_UNAVAILABLE: StorageError}
    return kinds.get(cause, RefusedError)(message, cause=cause)


def entry_of(name: str, details: dict[str, Any]) -> Entry:
    def first(*keys: str) -> Any:
        return next((details[key] for key in keys if details.get(key)), None)

    modified = first("LastModified", "last_modified", "mtime", "created")
    if isinstance(modified, datetime.datetime):
        modified = modified.timestamp()
    seconds = float(modified) if isinstance(modified, int | float) else 0.0
    # The last three are what HTTP, FTP and WebHDFS call the modification time.
    version = first("ETag", "etag", "generation") or seconds or modified
    version = version or first("Last-Modified", "modify", "modificationTime") or ""
    return Entry(name, int(details["size"]), str(version).strip('"'), seconds)
