"""Which storage options are meant for which kind of store."""

import inspect
from collections.abc import Mapping
from typing import Any

from microagg_dist.errors import InputError
from microagg_dist.settings import Resources

_KINDS = {"s3a": "s3", "gs": "gcs", "az": "azure", "abfs": "azure", "abfss": "azure"}
_CLOUD_OPTIONS = {
    "s3": "anon endpoint_url key secret token profile use_ssl client_kwargs config_kwargs "
    "s3_additional_kwargs requester_pays cache_regions session",
    "gcs": "project access token endpoint_url consistency requests_timeout requester_pays "
    "session_kwargs default_location",
    "azure": "anon account_name account_key account_host connection_string credential sas_token "
    "client_id client_secret tenant_id",
}
CLOUDS = {kind: frozenset(names.split()) for kind, names in _CLOUD_OPTIONS.items()}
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
    if kind != "s3" and _S3_CLIENT_KEYS & set(options.get("client_kwargs") or ()):
        foreign.add("client_kwargs")
    return {key: value for key, value in options.items() if key not in foreign}


def check_storage_options(
    resources: Resources, input: str | None, output: str | None, report: str | None = None
) -> None:
    """One cloud must not get another's token."""
    places = [
        (input, resources.input_storage_options),
        (output, resources.output_storage_options),
        (resources.work_dir, resources.work_storage_options),
        (report, {}),
    ]
    clouds = [(kind_of(url), own) for url, own in places if url and "://" in url]
    for key in resources.storage_options:
        takers = {kind for kind, own in clouds if key in CLOUDS.get(kind, ()) and key not in own}
        if len(takers) > 1:
            raise InputError(
                f"The storage option {key} would go to both {' and '.join(sorted(takers))}. Give "
                "it with --input-storage-option, --output-storage-option or --work-storage-option."
            )
