"""Lets pyiceberg read a table's metadata through the input's own store."""

import io
import os
import re
from collections.abc import Mapping
from typing import Any, NoReturn

import fsspec.core
from pyiceberg.io import FileIO, InputFile, InputStream
from pyiceberg.io.fsspec import FsspecFileIO
from pyiceberg.table import Table

from microagg_dist.errors import InputError
from microagg_dist.storage.clouds import kind_of
from microagg_dist.storage.store import MissingFileError, Store, is_local, split_path

_STORE_PROPERTIES = ("s3.", "client.", "gcs.", "adls.")


class StoreIO(FileIO):
    """Every file is sought on the store of the metadata file, so no credential goes elsewhere."""

    def __init__(self, metadata_file: Store) -> None:
        super().__init__()
        self._home = metadata_file
        self.sizes: dict[str, int] = {}  # of the files that were read, by location

    def place(self, location: str) -> Store:
        """The file or folder at one of the absolute locations that a table's metadata holds."""
        home = self._home
        if is_local(location) and home.is_local:
            return home.at(os.path.abspath(re.sub(r"^file:(//)?", "", location)))
        if not is_local(location) and kind_of(location) == kind_of(home.label()):
            return home.at(fsspec.core.strip_protocol(location))
        raise InputError(
            f"The Iceberg table of {home.label()} has its files on another kind of store, as "
            "after a copy. Name the metadata file where the table keeps it."
        )

    def read(self, location: str) -> bytes:
        place = self.place(location)
        try:
            data = place.read("")
        except MissingFileError:
            raise InputError(
                f"{split_path(place.root)[1]} belongs to the Iceberg table of "
                f"{self._home.label()}, but is not there. Name the table's current metadata file, "
                "or restore that file."
            ) from None
        self.sizes[location] = len(data)
        return data

    def new_input(self, location: str) -> InputFile:
        return _WholeFile(self, location)

    def new_output(self, location: str) -> NoReturn:
        raise PermissionError("the input is only read")

    def delete(self, location: object) -> NoReturn:
        raise PermissionError("the input is only read")


class _WholeFile(InputFile):
    def __init__(self, files: StoreIO, location: str) -> None:
        super().__init__(location)
        self._data = files.read(location)

    def __len__(self) -> int:
        return len(self._data)

    def exists(self) -> bool:
        return True

    def open(self, seekable: bool = True) -> InputStream:
        return io.BytesIO(self._data)


def storage_options_of(table: Table) -> dict[str, Any]:
    """The endpoint and the credentials that the table has from its catalog, as fsspec's options."""
    location = table.metadata_location
    properties = dict(table.io.properties)
    if is_local(location) or not any(key.startswith(_STORE_PROPERTIES) for key in properties):
        return {}
    try:
        file_system = FsspecFileIO(properties).get_fs(location.partition("://")[0])
    except Exception as error:  # its text can quote a credential
        raise InputError(
            f"The Iceberg table's own storage settings cannot be used ({type(error).__name__}). "
            "Install the extra for its store, or give input_storage_options."
        ) from None
    return _given(file_system.storage_options)


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _given(value) if isinstance(value, dict) else value
        for key, value in options.items()
        if value is not None
    }
