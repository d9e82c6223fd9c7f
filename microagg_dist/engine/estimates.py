"""What a job needs of memory and scratch space, stage by stage."""

import math
from collections.abc import Sequence

import pyarrow as pa

from microagg_dist.columns.records import Grouping
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.plan import SORTED_SLACK, Machine, MemoryEstimate, Plan
from microagg_dist.engine.stages.count import Counting, runs_of
from microagg_dist.engine.stages.shortest_path_with_rules import STEP_CELLS
from microagg_dist.engine.ways import can_be_counted
from microagg_dist.readers.table import Source, SourceFile
from microagg_dist.solver import local_search
from microagg_dist.solver.grid import CELL_WORDS
from microagg_dist.solver.rules import MOST_CELLS
from microagg_dist.solver.shortest_path import backpointer_type
from microagg_dist.solver.subcells import STORED_WORDS

_CELL_BYTES = 400
_LEAST_CELL_BYTES = 1 << 20


def memory_estimate(
    source: Source, groupings: Sequence[Grouping], machine: Machine
) -> MemoryEstimate:
    ks = [grouping.largest_k for grouping in groupings]
    writing = sum((8 * len(g.rules) + 3) * (1 + bool(g.rule.unit)) for g in groupings)
    row_bytes = max(writing, *(math.ceil(_row_bytes(g) * SORTED_SLACK) for g in groupings))
    task_bytes = max(
        _task_bytes(g, min(k, max(source.rows, 1)), row_bytes, source.rows)
        for g, k in zip(groupings, ks, strict=True)
    )
    least_chunk = 4 * min(max(ks), max(source.rows, 1))
    return MemoryEstimate(
        source.rows,
        row_bytes,
        task_bytes,
        least_chunk,
        source.reader.least_budget,
        len(groupings),
        file_bytes=max(_largest_part(file, machine.partition_bytes) for file in source.files),
        file_columns=sum(map(_leaves, source.reader.schema.types)),
        cell_bytes=cell_bytes(source.rows, groupings),
    )


def cell_bytes(rows: int, groupings: Sequence[Grouping]) -> int:
    """Enough for the groupings that can be counted, even if each of their rows is a cell."""
    counted = sum(any(can_be_counted(own, rule) for rule in own.choices) for own in groupings)
    return counted * (rows * _CELL_BYTES + _LEAST_CELL_BYTES)


def _largest_part(file: SourceFile, partition_bytes: int) -> int:
    """The most that one partition takes of the file, which is never less than a row group."""
    group_bytes = max(file.group_rows, default=0) * file.row_bytes
    return max(min(file.rows * file.row_bytes, partition_bytes), group_bytes)


def _leaves(kind: pa.DataType) -> int:
    return sum(_leaves(kind.field(index).type) for index in range(kind.num_fields)) or 1


def _row_bytes(grouping: Grouping) -> int:
    record = 8 * grouping.record_words
    row = 8 * grouping.row_words
    values = 8 * len(grouping.rules)
    strata = 32 if grouping.has_strata else 0  # every row can be a stratum
    rounding = 32 if any(codec.rounds for codec in grouping.codecs) else 0
    splitting = 2 * record + 2
    sorting = record + 25 + strata + (row if grouping.row_words > 1 else 0)
    aggregating = row + 2 * values + 24 + max(strata, rounding)
    searching = row + 3 * values + 24 if grouping.joint == "path" else 0
    numbering = max(96, 2 * record + 24) if grouping.rule.unit else 0
    # Any weight may be zero.
    choosing = (
        2 * row + 3 * values + 40 if grouping.rule.weight or grouping.selection.by_rank else 0
    )
    return max(
        splitting, sorting, aggregating, searching, numbering, choosing, _search_bytes(grouping)
    )


def _has_grid(grouping: Grouping) -> bool:
    rules = [rule for choice in grouping.choices for rule in grouping.rules_under(choice)]
    return any(rule.min_spread or rule.method == "single" for rule in rules)


def _searches_rows(grouping: Grouping) -> bool:
    return any(rule.needs_rows for rule in grouping.rule.group_rules)


def _search_bytes(grouping: Grouping) -> int:
    """Per row of a chunk, for the search under rules. At worst, every row is a cell of the grid."""
    if _has_grid(grouping):
        return 8 * (grouping.row_words + CELL_WORDS) + 24
    return 16 * grouping.row_words + 48 if _searches_rows(grouping) else 0


def _task_bytes(grouping: Grouping, k: int, row_bytes: int, rows: int) -> int:
    columns = len(grouping.rules)
    window = k * (24 * (columns + 8) + 4 * row_bytes)
    under_rules = 0
    if _search_bytes(grouping):  # the cells within reach, and one wave's sums
        held = 8 * (CELL_WORDS if _has_grid(grouping) else grouping.row_words) + 44
        under_rules = min(MOST_CELLS + 4 * k + STEP_CELLS, rows) * (2 * held + 40)
    if grouping.joint != "path":
        return window + under_rules
    tiles = local_search.tile_bytes(k, columns) + 2 * local_search.tile_rows(k, columns) * row_bytes
    return window + max(under_rules, tiles, 32 * columns * local_search.SAMPLE_ROWS)


def scratch_bytes(rows: int, groupings: Sequence[Grouping], plan: Plan, report: bool) -> int:
    """The work folder's peak if every row is protected. The groupings run one after another."""
    ids = 1 if rows < 255 * plan.chunk_rows else 2
    batches = len(plan.batches(math.ceil(rows / plan.chunk_rows)))
    peak = held = float(sum(8 * grouping.record_words for grouping in groupings))
    for grouping in groupings:
        record = 8 * grouping.record_words
        row = 8 * grouping.row_words
        strata = 16 / grouping.rule.k if grouping.rule.by else 0
        reordered = row + 8 if grouping.joint == "path" else 0
        stages = [  # what each writes, and what it deletes batch by batch
            (record + ids, record),
            (row + 4 + strata, record),
            (2 * reordered, reordered),  # the second round of the local search
            (_path_bytes(grouping), 0),
            (8 * len(grouping.rules), 0 if report else 4 + (reordered or row)),
        ]
        if grouping.rule.unit:  # at worst, every row is a unit
            stages = [(24 + 10 + ids, 24), *stages, (16 * len(grouping.rules), 0)]
        for written, deleted in stages:
            peak = max(peak, held + max(written / batches, written - deleted + deleted / batches))
            held += written - deleted
    sample = sum(8 * grouping.record_words + 8 for grouping in groupings) / plan.sample_stride
    return math.ceil(rows * (peak + sample))


def _path_bytes(grouping: Grouping) -> float:
    """Per row. The cells of a spread are not counted: a large stratum has few."""
    if grouping.regroups(grouping.choices[0]):  # each row's values, and the joint groups' means
        columns = len(grouping.rules)
        return 4 + 8 * columns + (24 + 48 * columns) / grouping.rule.k
    if _searches_rows(grouping) and not _has_grid(grouping):
        return 4 + 8 / max(grouping.rule.k, 3)
    return backpointer_type(grouping.rule.k).itemsize


def cell_scratch_bytes(
    partitions: Sequence[InputPartition], countings: Sequence[Counting], plan: Plan
) -> int:
    cells = len(runs_of(partitions, plan)) * sum(counting.cells for counting in countings)
    return 8 * STORED_WORDS * cells


def count_tasks(
    partitions: Sequence[InputPartition], sorted_columns: int, counted_columns: int, plan: Plan
) -> int:
    """About. Each partition is written, and scanned if any column is sorted."""
    chunks = math.ceil(sum(part.rows for part in partitions) / plan.chunk_rows)
    tasks = len(partitions)
    if sorted_columns:
        tasks += len(partitions) + 6 * chunks * sorted_columns
    if counted_columns:
        tasks += len(runs_of(partitions, plan)) + counted_columns
    return tasks
