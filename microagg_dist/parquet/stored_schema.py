"""A file's schema as Parquet stores it, which says more than the Arrow schema made from it."""

from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from microagg_dist.parquet.layouts import FILE_METADATA, REPEATED, REQUIRED
from microagg_dist.parquet.thrift import Data, Fields, ThriftError, read_struct


class Leaf(NamedTuple):
    """A column as Parquet counts them. Each has one chunk in each row group."""

    element: Fields
    path: list[bytes]
    max_definition_level: int
    max_repetition_level: int


class StoredColumn(NamedTuple):
    """A top-level column: its elements of the schema, depth first, and the leaves among them."""

    elements: list[Fields]
    leaves: list[Leaf]
    first_leaf: int

    @property
    def name(self) -> str:
        return str(self.elements[0]["name"].decode())


class StoredSchema(NamedTuple):
    """Equal for files that store their columns alike."""

    head: bytes  # the footer, up to the end of its schema
    arrow: bytes  # the Arrow schema, serialized
    states_arrow_schema: bool  # the footer holds one; else each reader makes its own

    @classmethod
    def of(cls, footer: Data, arrow: pa.Schema, is_stated: bool) -> "StoredSchema":
        stop = read_struct(footer, FILE_METADATA, until="schema")[1]
        return cls(
            bytes(footer[:stop]), arrow.remove_metadata().serialize().to_pybytes(), is_stated
        )

    def columns(self) -> dict[str, tuple[StoredColumn, pa.Field]]:
        stored = columns_of(read_struct(self.head, FILE_METADATA, until="schema")[0]["schema"])
        fields = pa.ipc.read_schema(pa.py_buffer(self.arrow))
        return {field.name: (column, field) for column, field in zip(stored, fields, strict=True)}


def columns_of(schema: Sequence[Fields]) -> list[StoredColumn]:
    """Divide a footer's list of elements, whose first is the root. Raises ThriftError."""
    columns: list[StoredColumn] = []
    # Each element that is still to come has an entry here: its parent, as if that were a leaf.
    parents: list[Leaf] = []
    leaves = 0
    for element in schema[1:]:
        if not parents:
            columns.append(StoredColumn([], [], leaves))
        parent = parents.pop() if parents else Leaf({}, [], 0, 0)
        repetition = element.get("repetition_type")
        children = element.get("num_children", 0)
        if "name" not in element or not 0 <= children < len(schema) - len(parents):
            raise ThriftError("the schema is not a tree")
        own = Leaf(
            element,
            [*parent.path, element["name"]],
            parent.max_definition_level + (repetition not in (None, REQUIRED)),
            parent.max_repetition_level + (repetition == REPEATED),
        )
        columns[-1].elements.append(element)
        parents += [own] * children
        if not children and "type" in element:
            columns[-1].leaves.append(own)
            leaves += 1
    if parents:
        raise ThriftError("the schema is not a tree")
    return columns
