"""The pass over a release that a shuffle, or a file with a header, needs before the first row."""

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from microagg_dist.engine.partitions import InputPartition
from microagg_dist.exports import row_numbers
from microagg_dist.exports.statistical.profile import Column, Profile
from microagg_dist.runtime.runner import Runner

_SLICE_SHARE = 8  # as text, or without its dictionaries, a batch is several times as large


class Questions(NamedTuple):
    profiles: Sequence[Column]  # all the columns, or none
    trends: bool
    protected: Collection[str]


class Survey(NamedTuple):
    """Of a run of rows. What was not asked for is empty."""

    size: int  # of the rows in memory
    profiles: list[Profile]
    trends: row_numbers.Trends

    def then(self, later: "Survey") -> "Survey":
        return Survey(
            self.size + later.size,
            list(map(Profile.merge, self.profiles, later.profiles)),
            row_numbers.joined(self.trends, later.trends),
        )


def survey(runner: Runner, partitions: Sequence[InputPartition], questions: Questions) -> Survey:
    if not (questions.profiles or questions.trends):
        return Survey(0, [], {})
    calls = [(partition, questions) for partition in partitions]
    return functools.reduce(Survey.then, runner.run("measure", _survey_partition, calls))


def _survey_partition(partition: InputPartition, questions: Questions) -> Survey:
    schema = partition.reader.schema
    found = Survey(0, [Profile() for _ in questions.profiles], {})
    for file, whole in partition.labelled(schema.names):
        found = found._replace(size=found.size + whole.nbytes)
        for batch in sliced(whole, partition.io_bytes):
            profiles = list(map(Column.profile, questions.profiles, batch.columns))
            trends = {}
            if questions.trends:
                trends = row_numbers.trends_of(file, batch, schema, questions.protected)
            found = found.then(Survey(0, profiles, trends))
    return found


def sliced(batch: pa.RecordBatch, budget: int) -> Iterator[pa.RecordBatch]:
    """Pieces that stay small when their categories are spelt out."""
    row_bytes = batch.nbytes / max(batch.num_rows, 1) + 1
    for column in batch.columns:
        if pa.types.is_dictionary(column.type):
            row_bytes += column.dictionary.nbytes / max(len(column.dictionary), 1)
    step = max(int(budget / _SLICE_SHARE / row_bytes), 1)
    return (batch.slice(start, step) for start in range(0, batch.num_rows, step))
