"""The writer of an export to Stata or SPSS."""

from collections.abc import Iterator, Sequence
from typing import BinaryIO

import msgspec
import pyarrow as pa

from microagg_dist.columns.labels import FILE_LABEL, file_label, labels_of, with_labels
from microagg_dist.errors import InputError
from microagg_dist.exports.interface import refuse_nested, untyped_warnings
from microagg_dist.exports.statistical.packages import STATA, Package, legal_names
from microagg_dist.exports.statistical.profile import Column, Profile
from microagg_dist.exports.statistical.spss import write_sav
from microagg_dist.exports.statistical.stata import MOST_VARIABLES, write_dta
from microagg_dist.exports.statistical.variables import Fitter
from microagg_dist.notices import Kind, Notice


def columns_for(package: Package, schema: pa.Schema, input_format: str) -> list[Column]:
    """Raises InputError for what can be refused without a look at the rows."""
    refuse_nested(schema, package.title)
    if package == STATA and len(schema) > MOST_VARIABLES:
        raise InputError(
            f"A .dta file holds at most {MOST_VARIABLES:,} variables. Export to .csv or .parquet."
        )
    fields = list(schema)
    if input_format == "sas":  # the labels in releases of version 0.1 do not say so
        fields = [
            with_labels(field, msgspec.structs.replace(labels_of(field), package="sas"))
            for field in fields
        ]
    return [Column.of(field, package) for field in fields]


class StatisticalWriter:
    def __init__(
        self,
        package: Package,
        schema: pa.Schema,
        rows: int,
        columns: Sequence[Column],
        profiles: Sequence[Profile],
    ) -> None:
        self._write = write_dta if package == STATA else write_sav
        self._rows = rows
        fitter = Fitter(package, rows)
        names = legal_names(schema.names, package)
        self._variables = list(map(fitter.variable, columns, names, profiles))
        label = file_label(schema).get(FILE_LABEL, b"").decode(errors="replace")
        self._label = package.file_label.cut(label)

        texts = []
        renamed = [f"{x.column!r} is {x.name}" for x in self._variables if x.column != x.name]
        if renamed:
            texts.append(f"{package.title} does not allow some names, so {', '.join(renamed)}.")
        if self._label != label:
            texts.append(f"The file's label was cut to the length that {package.title} allows.")
        own = [Notice(Kind.EXPORT_FORMAT, text) for text in texts]
        self._notices = [*untyped_warnings(schema), *own, *fitter.warnings()]

    def write(self, file: BinaryIO, batches: Iterator[pa.RecordBatch]) -> list[Notice]:
        self._write(file, self._variables, self._label, self._rows, batches)
        return self._notices
