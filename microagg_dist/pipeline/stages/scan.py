"""Stage 1: check the values, count them, and take a sample for the splitters."""

import functools
from typing import NamedTuple

import numpy as np

from microagg_dist.pipeline.feed import Slice
from microagg_dist.pipeline.grouping import Grouping
from microagg_dist.pipeline.runner import Runner
from microagg_dist.solver.hashing import sample_rows
from microagg_dist.solver.standardise import Extent
from microagg_dist.storage.work import Work


class Survey(NamedTuple):
    """Of one batch, one slice or the whole input."""

    extent: Extent
    largest_weight: float
    joining: int  # rows that join a group
    kept: list[int]
    loses_digits: list[bool]
    sampled: int

    def merge(self, other: "Survey") -> "Survey":
        one, two = self.extent, other.extent
        return Survey(
            Extent(
                list(map(min, one.lows, two.lows)),
                list(map(max, one.highs, two.highs)),
                list(map(max, one.gaps, two.gaps)),
            ),
            max(self.largest_weight, other.largest_weight),
            self.joining + other.joining,
            [mine + theirs for mine, theirs in zip(self.kept, other.kept, strict=True)],
            list(map(max, self.loses_digits, other.loses_digits)),
            self.sampled + other.sampled,
        )


class Scanned(NamedTuple):
    grouping: Grouping
    slices: list[Survey]
    total: Survey


def scan(runner: Runner, slices: list[Slice], grouping: Grouping, stride: int) -> Scanned:
    arguments = [(part, grouping, stride) for part in slices]
    surveys = runner.map("scan", f"{grouping.key}-scan", _scan_slice, arguments)
    return Scanned(grouping, surveys, functools.reduce(Survey.merge, surveys))


def sample_file(grouping: Grouping, index: int) -> str:
    """Records, each followed by its row's position."""
    return f"{grouping.key}-sample.{index}"


def _scan_slice(work: Work, part: Slice, grouping: Grouping, stride: int) -> Survey:
    columns = len(grouping.rules)
    nothing = Extent([np.inf] * columns, [-np.inf] * columns, [False] * columns)
    total = Survey(nothing, 0.0, 0, [0] * len(grouping.rule.keep), [False] * columns, 0)
    samples = []
    for segment, position, batch in part.batches(grouping.inputs):
        decoded = grouping.decode(batch)
        extent, weight = grouping.check(decoded, f" in {part.reader.label(segment.name)}")
        rows = sample_rows(position, position + batch.num_rows, stride) - position
        rows = rows[decoded.take(rows).joins()]
        samples.append(np.zeros((len(rows), grouping.record_words + 1)))
        grouping.fill(samples[-1][:, :-1], decoded.take(rows))
        samples[-1][:, -1] = rows + position
        survey = Survey(
            extent,
            weight,
            int(np.count_nonzero(decoded.joins())) if all(extent.gaps) else batch.num_rows,
            [int(np.count_nonzero(rows)) for rows in decoded.kept],
            [codec.loses_digits(batch[codec.name]) for codec in grouping.codecs],
            len(rows),
        )
        total = total.merge(survey)
    if total.sampled:
        work.put(sample_file(grouping, part.index), np.concatenate(samples))
    return total
