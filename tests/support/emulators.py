"""Azurite and gcp-storage-emulator as processes on 127.0.0.1, with the methods of `servers.S3`."""

import base64
import importlib.util
import json
import os
import shutil
import sys
import urllib.request
import uuid
from pathlib import Path
from urllib.parse import quote

import pytest
from servers import LOOPBACK, Server, unused_port, wait_until

# Set before gcsfs is imported. Without them, it may look for Google's metadata service.
GCS_STAYS_LOCAL = {
    "NO_GCE_CHECK": "true",
    "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",
    "GCSFS_NO_TELEMETRY": "1",
    "DO_NOT_TRACK": "1",
}
AZURE_KEY = base64.b64encode(b"dummy-key-4-tests").decode()


def _free_port():
    with unused_port() as holder:
        return holder.getsockname()[1]


def _need(module, extra):
    if not importlib.util.find_spec(module):
        pytest.skip(f"{module} is not installed; it comes with the extra {extra!r}")


def _wait_for(server):
    [address] = wait_until(server.listening, "an emulator")
    assert address.ip == LOOPBACK
    return address.port


class Azure:
    scheme = "az"

    def __init__(self, folder):
        _need("adlfs", "azure")
        places = [str(Path(sys.prefix, "node_modules", ".bin")), os.environ["PATH"]]
        program = shutil.which("azurite-blob", path=os.pathsep.join(places))
        if not program or not shutil.which("node"):
            pytest.skip(f"Azurite is not installed: npm install --prefix {sys.prefix} azurite")
        from azure.storage.blob import BlobServiceClient

        flags = ["--blobHost", LOOPBACK, "--blobPort", _free_port(), "--location", folder]
        flags += ["--disableTelemetry", "--skipApiVersionCheck", "--silent"]
        self.server = Server(folder, Path(program), *flags, AZURITE_ACCOUNTS=f"acct:{AZURE_KEY}")
        self.port = _wait_for(self.server)
        self.options = self.options_at(self.port)
        self.client = BlobServiceClient.from_connection_string(self.options["connection_string"])

    def options_at(self, port):
        login = f"DefaultEndpointsProtocol=http;AccountName=acct;AccountKey={AZURE_KEY}"
        return {"connection_string": f"{login};BlobEndpoint=http://{LOOPBACK}:{port}/acct"}

    def bucket(self):
        return self.client.create_container(f"b{uuid.uuid4().hex}").container_name

    def put(self, bucket, key, data):
        self.client.get_blob_client(bucket, key).upload_blob(data, overwrite=True)

    def contents(self, bucket):
        container = self.client.get_container_client(bucket)
        return {key: container.download_blob(key).readall() for key in container.list_blob_names()}


class Gcs:
    scheme = "gs"

    def __init__(self, folder):
        _need("gcsfs", "gcs")
        _need("gcp_storage_emulator", "test")
        flags = ["--host", LOOPBACK, "--port", _free_port(), "--in-memory"]
        self.server = Server(folder, "gcp_storage_emulator", "start", *flags, **GCS_STAYS_LOCAL)
        self.port = _wait_for(self.server)
        self.options = self.options_at(self.port)
        self._endpoint = self.options["endpoint_url"]
        self.variables = GCS_STAYS_LOCAL | {"STORAGE_EMULATOR_HOST": self._endpoint}

    def options_at(self, port):
        return {"endpoint_url": f"http://{LOOPBACK}:{port}", "token": "anon", "project": "tests"}

    def _ask(self, path, data=None, kind="application/json"):
        request = urllib.request.Request(self._endpoint + path, data, {"Content-Type": kind})
        with urllib.request.urlopen(request) as answer:
            return answer.read()

    def bucket(self):
        name = f"b{uuid.uuid4().hex}"
        self._ask("/storage/v1/b?project=tests", json.dumps({"name": name}).encode())
        return name

    def put(self, bucket, key, data):
        path = f"/upload/storage/v1/b/{bucket}/o?uploadType=media&name={quote(key, '')}"
        self._ask(path, data, "application/octet-stream")

    def contents(self, bucket):
        objects = f"/storage/v1/b/{bucket}/o"
        keys = [item["name"] for item in json.loads(self._ask(objects)).get("items", ())]
        return {key: self._ask(f"/download{objects}/{quote(key, '')}?alt=media") for key in keys}
