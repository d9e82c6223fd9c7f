"""Stage 2: divide each chunk of the input among ranges of the key (stratum, value, position)."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from microagg_dist.pipeline.extras.standardise import JointOrder
from microagg_dist.pipeline.feed import Slice
from microagg_dist.pipeline.grouping import Grouping
from microagg_dist.pipeline.runner import Runner
from microagg_dist.pipeline.stages.scan import Scanned, sample_file
from microagg_dist.solver import route
from microagg_dist.solver.compiled import Floats, Ints
from microagg_dist.solver.sort import sort_records
from microagg_dist.storage.work import Piece, Work


class Pieces(NamedTuple):
    """How many rows each chunk (a row of `counts`) gave to each range (a column)."""

    grouping: Grouping
    counts: Ints


def pieces_file(grouping: Grouping, chunk: int) -> str:
    return f"{grouping.key}-pieces.{chunk}"


def routes_file(grouping: Grouping, chunk: int) -> str:
    """Each row's range. The split is stable, so that is enough to undo it."""
    return f"{grouping.key}-routes.{chunk}"


def split(
    runner: Runner, slices: list[Slice], scanned: Scanned, order: JointOrder | None, chunk_rows: int
) -> Pieces:
    grouping = scanned.grouping
    ranges = max(min(math.ceil(scanned.total.joining / chunk_rows), scanned.total.sampled), 1)
    if ranges > 1:
        sampled = [survey.sampled for survey in scanned.slices]
        arguments = [(grouping, order, sampled, ranges)]
        runner.map("split", f"{grouping.key}-splitters", _choose_splitters, arguments)
    shares = [(part, grouping, order, ranges) for part in slices]
    counts = runner.map("split", f"{grouping.key}-split", _split_slice, shares)
    return Pieces(grouping, np.frombuffer(b"".join(counts), np.int64).reshape(-1, ranges))


def _choose_splitters(
    work: Work, grouping: Grouping, order: JointOrder | None, sampled: list[int], ranges: int
) -> None:
    """Splitters are original values, so they stay in the work folder."""
    pieces = [Piece(sample_file(grouping, index), 0, rows) for index, rows in enumerate(sampled)]
    sample = work.gather(pieces, np.float64, grouping.record_words + 1)
    if order is not None:
        sample[:, grouping.key_words - 1] = order.keys(work, grouping.values_of(sample))
    ranks = np.arange(1, ranges) * len(sample) // ranges
    chosen = sample[sort_records(sample, grouping.key_words).order[ranks]]
    work.put(f"{grouping.key}-splitters", chosen[:, [*range(grouping.key_words), -1]])


def _split_slice(
    work: Work, part: Slice, grouping: Grouping, order: JointOrder | None, ranges: int
) -> bytes:
    listed = Piece(f"{grouping.key}-splitters", 0, ranges - 1)
    splitters = work.gather([listed], np.float64, grouping.key_words + 1)
    batches, counts = part.batches(grouping.inputs), []
    for chunk, (start, stop) in zip(
        part.chunks, itertools.pairwise(part.chunk_bounds), strict=True
    ):
        records, filled = np.empty((stop - start, grouping.record_words)), 0
        while filled < len(records):
            decoded = grouping.decode(next(batches)[2])
            some = records[filled : filled + len(decoded.values)]
            grouping.fill(some, decoded)
            if order is not None:
                some[:, grouping.key_words - 1] = order.keys(work, decoded.values)
            filled += len(some)
        counts.append(_spill(work, grouping, chunk, records, part.start + start, splitters))
        del records, some
    return b"".join(counts)


def _spill(
    work: Work, grouping: Grouping, chunk: int, records: Floats, position: int, splitters: Floats
) -> bytes:
    routes = route.find_routes(records, position, splitters)
    pieces, counts = route.split(records, routes, len(splitters) + 1)
    work.put(routes_file(grouping, chunk), routes)
    work.put(pieces_file(grouping, chunk), pieces)
    return counts.tobytes()
