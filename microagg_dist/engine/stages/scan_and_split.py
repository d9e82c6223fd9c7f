"""Scan and split in one task, where a few partitions of the input can tell the splitters.

The records of the other partitions then never go to disk unsplit. Those first few, spread evenly
over the input, are scanned as usual. If their values are alike, their sample gives the splitters.
If not, as in a sorted input, the rest is scanned as usual too. And if a sorted partition turns out
too large all the same, the rest is scanned again, so the guess can cost time but never memory.
"""

import math
from collections.abc import Sequence

import numpy as np

from microagg_dist.columns.records import Grouping
from microagg_dist.compiled.kernels import Floats
from microagg_dist.engine.partitions import Partition
from microagg_dist.engine.plan import SORTED_SLACK, Plan
from microagg_dist.engine.stages.scan import (
    Profile,
    Scanned,
    records_of,
    sample_of,
    scan,
    scan_chunks,
    scanned_of,
)
from microagg_dist.engine.stages.split import Shards, Splitting, split_stored
from microagg_dist.runtime.runner import Runner
from microagg_dist.runtime.scratch import Scratch, Shard
from microagg_dist.solver.sort import sort_records

_LEAST_PROBES, _PARTITIONS_PER_PROBE = 4, 3
_SIGMAS = 5
_GOLDEN = (math.sqrt(5) - 1) / 2


def scan_and_split(
    runner: Runner, partitions: Sequence[Partition], grouping: Grouping, plan: Plan
) -> tuple[Scanned, Shards | None]:
    """There are no shards if the records are still to be split."""
    count = max(_LEAST_PROBES, plan.threads * plan.processes)
    if grouping.joint or len(partitions) < count * _PARTITIONS_PER_PROBE:
        return scanned_of(grouping, partitions, scan(runner, partitions, grouping, plan)), None
    places = [place * (len(partitions) - 1) // (count - 1) for place in range(count)]
    probes = [partitions[place] for place in places]
    others = [part for part in partitions if part.index not in places]
    rows, probed_rows = (sum(part.rows for part in own) for own in (partitions, probes))
    dense = max(plan.sample_stride * probed_rows // max(rows, 1), 1)
    arguments = [(part, grouping, plan.sample_stride, dense) for part in probes]
    probed = runner.map("scan", f"{grouping.key}-probe", _probe, arguments)
    joining = sum(profile.joining for profile, _ in probed) * rows / max(probed_rows, 1)
    batches = plan.batches(max(math.ceil(joining / plan.chunk_rows), 1))
    splitting = Splitting(f"{grouping.key}-guessed", grouping, None, batches)
    samples = [
        Shard(_probe_file(grouping, p.index), 0, n)
        for p, (_, n) in zip(probes, probed, strict=True)
    ]
    profiles = {part.index: profile for part, (profile, _) in zip(probes, probed, strict=True)}
    shards = None
    if runner.map("scan", f"{splitting.name}-splitters", _guess, [(splitting, samples, rows)])[0]:
        fused = [(part, splitting, plan.sample_stride) for part in others]
        found = runner.map("scan", f"{splitting.name}-scan", _scan_and_split, fused)
        profiles |= {part.index: own[0] for part, own in zip(others, found, strict=True)}
        counts = np.zeros((partitions[-1].chunks.stop, splitting.partitions), np.int64)
        chunks = [chunk for part in others for chunk in part.chunks]
        counts[chunks] = np.frombuffer(b"".join(own for _, own in found), np.int64).reshape(
            -1, splitting.partitions
        )
        chunks = [chunk for part in probes for chunk in part.chunks]
        records = records_of(grouping, partitions)
        counts[chunks] = split_stored(runner, splitting, records, chunks, None)
        if counts.sum(axis=0).max() <= SORTED_SLACK * plan.chunk_rows:
            shards = Shards(splitting, counts)
            runner.delete("split", list(map(records.file, chunks)))
        else:
            runner.delete("split", [n for b in batches for n in splitting.files(b, len(counts))])
    if shards is None:
        rescanned = scan(runner, others, grouping, plan)
        profiles |= {part.index: own for part, own in zip(others, rescanned, strict=True)}
    return scanned_of(grouping, partitions, [profiles[part.index] for part in partitions]), shards


def _probe_file(grouping: Grouping, index: int) -> str:
    return f"{grouping.key}-probe.{index}"


def _probe(
    work: Scratch, part: Partition, grouping: Grouping, stride: int, dense: int
) -> tuple[Profile, int]:
    """Scans as usual, and takes a denser sample too. Also returns its length."""
    samples = [np.empty((0, grouping.record_words + 1))]

    def store(chunk: int, start: int, records: Floats) -> None:
        work.put(records_of(grouping, []).file(chunk), records)
        samples.append(sample_of(grouping, records, start, dense))

    profile = scan_chunks(work, part, grouping, stride, store)
    work.put(_probe_file(grouping, part.index), np.concatenate(samples))
    return profile, sum(map(len, samples))


def _guess(work: Scratch, splitting: Splitting, samples: list[Shard], rows: int) -> bool:
    """Stores the splitters if each probe would give each sorted partition its even share."""
    grouping, count = splitting.grouping, splitting.partitions
    sample = work.gather(samples, np.float64, grouping.record_words + 1)
    if len(sample) < count:
        return False
    # Equal values divide by their position, so the sample stands for rows all over the input.
    sample[:, -1] = np.floor(np.arange(len(sample)) * _GOLDEN % 1 * rows)
    sizes, by_position = (
        np.array([shard.rows for shard in samples]),
        np.argsort(sample[:, -1], kind="stable"),
    )
    sample, probe = sample[by_position], np.repeat(np.arange(len(sizes)), sizes)[by_position]
    order = sort_records(sample, grouping.key_words).order
    shares = np.zeros((count, len(sizes)))
    np.add.at(shares, (np.arange(len(sample)) * count // len(sample), probe[order]), 1)
    if (shares > sizes / count + _SIGMAS * np.sqrt(sizes / count)).any():
        return False
    splitting.store_splitters(work, sample, order)
    return True


def _scan_and_split(
    work: Scratch, part: Partition, splitting: Splitting, stride: int
) -> tuple[Profile, bytes]:
    counts: list[bytes] = []

    def split(chunk: int, start: int, records: Floats) -> None:
        counts.append(splitting.split(work, chunk, start, records))

    return scan_chunks(work, part, splitting.grouping, stride, split), b"".join(counts)
