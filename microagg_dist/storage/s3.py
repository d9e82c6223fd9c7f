"""A bucket on S3, or on a server that speaks its protocol.

s3fs passes for a file system, and pays for that in requests: where it finds nothing, it looks for a
folder or a file of that name, and may list the whole parent. So this store asks S3's own questions,
through s3fs's client.
"""

import importlib
import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from microagg_dist.storage.remote import RemoteStore
from microagg_dist.storage.store import AT_ONCE, MissingFileError, StorageError

_KEYS_PER_DELETE = 1000
_ONE_COPY_BYTES = 128 << 20  # s3fs copies a larger object in parts


class S3Store(RemoteStore):
    def _open(self, options: dict[str, Any]) -> Any:
        known = importlib.import_module("botocore.config").Config.OPTION_DEFAULTS
        config: dict[str, Any] = {"max_pool_connections": 4 * AT_ONCE}
        if "response_checksum_validation" in known:
            # rclone sends the whole object's checksum with a range, which would pass for damage.
            config["response_checksum_validation"] = "when_required"
        if self._retries.seconds is not None:  # botocore's own tries would outlast the duration
            config["retries"] = {"total_max_attempts": 1}
        config |= options.get("config_kwargs", {})
        # With more concurrency, s3fs asks for a file's size before it reads the file.
        return super()._open({"max_concurrency": 1} | options | {"config_kwargs": config})

    def _info(self, fs: Any, path: str) -> dict[str, Any]:
        bucket, key = _split(fs, path)
        if not key:
            return {"type": "directory"}
        found = fs.call_s3("head_object", Bucket=bucket, Key=key, **fs.req_kw)
        return {**found, "type": "file", "size": found["ContentLength"]}

    def _find(self, fs: Any) -> Iterable[dict[str, Any]]:
        return list(self._listing(fs))

    def _list(self, fs: Any) -> Iterable[dict[str, Any]]:
        return list(self._listing(fs, Delimiter="/")) if self.root else super()._list(fs)

    def _listing(self, fs: Any, **options: str) -> Iterator[dict[str, Any]]:
        where = _below(fs, self.root) | fs.req_kw | options
        while True:
            page = fs.call_s3("list_objects_v2", **where)
            for item in page.get("CommonPrefixes", ()):
                yield {"name": f"{where['Bucket']}/{item['Prefix']}", "type": "directory"}
            for item in page.get("Contents", ()):
                name = f"{where['Bucket']}/{item['Key']}"
                yield {**item, "name": name, "type": "file", "size": item["Size"]}
            if not page.get("IsTruncated"):
                return
            where["ContinuationToken"] = page["NextContinuationToken"]

    def _copy(self, fs: Any, source: str, target: str, size: int) -> None:
        if size > _ONE_COPY_BYTES:
            super()._copy(fs, source, target, size)
            return
        original = dict(zip(("Bucket", "Key"), _split(fs, source), strict=True))
        bucket, key = _split(fs, target)
        fs.call_s3("copy_object", Bucket=bucket, Key=key, CopySource=original, **fs.req_kw)

    def remove(self, names: Iterable[str]) -> None:
        """A thousand to a request. Any that the answer does not list as deleted go one by one."""
        rest = iter(names)
        while some := list(itertools.islice(rest, _KEYS_PER_DELETE)):
            deleted = self._remove_together(some) if len(some) > 1 else set()
            super().remove(name for name in some if name not in deleted)

    def _remove_together(self, names: list[str]) -> set[str]:
        def delete(fs: Any) -> set[str]:
            # The request is XML, in which a control character could turn into another.
            keys = {_split(fs, self.path(name))[1]: name for name in names if name.isprintable()}
            objects = {"Objects": [{"Key": key} for key in keys]}
            bucket = _split(fs, self.root)[0]
            try:
                answer = fs.call_s3("delete_objects", Bucket=bucket, Delete=objects, **fs.req_kw)
            except Exception:  # not every server takes this request, and the other will tell why
                return set()
            return {keys[item["Key"]] for item in answer.get("Deleted", ()) if item["Key"] in keys}

        return self._change("delete", "", delete)

    def sweep_up(self) -> None:
        try:
            self._change("abort the uploads in", "", self._abort_uploads)
        except MissingFileError:
            pass  # rclone answers so for a bucket that has never had an upload in parts
        except StorageError as error:
            self._warn(
                error,
                "Parts of an interrupted upload may remain there. Removing them takes "
                "s3:ListBucketMultipartUploads and s3:AbortMultipartUpload.",
            )

    def _abort_uploads(self, fs: Any) -> None:
        """A killed upload keeps its parts, which no listing of the objects shows."""
        where = _below(fs, self.root)
        while True:
            page = fs.call_s3("list_multipart_uploads", **where)
            for upload in page.get("Uploads", ()):
                if upload["Key"].startswith(where["Prefix"]):  # some servers ignore the prefix
                    with suppress(FileNotFoundError):
                        which = {"Key": upload["Key"], "UploadId": upload["UploadId"]}
                        fs.call_s3("abort_multipart_upload", Bucket=where["Bucket"], **which)
            if not page.get("IsTruncated"):
                return
            where["KeyMarker"] = page["NextKeyMarker"]
            where["UploadIdMarker"] = page["NextUploadIdMarker"]


def _split(fs: Any, path: str) -> tuple[str, str]:
    """The bucket, which may be an access point with a slash in its name, and the key."""
    bucket = fs.split_path(path)[0]
    return bucket, path[len(bucket) + 1 :]


def _below(fs: Any, root: str) -> dict[str, str]:
    bucket, key = _split(fs, root)
    return {"Bucket": bucket, "Prefix": key and f"{key}/"}
