"""Decides which value labels, and which levels of ordered categories, a release lists.

Both are in every file of the release, so they are settled before any is written, by one pass over
the columns that have them.
"""

import graphlib
import heapq
import itertools
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from msgspec import structs

from microagg_dist.columns.arrays import (
    Flags,
    can_be_key,
    has_levels,
    plain,
    plain_type,
    take,
)
from microagg_dist.columns.codec import Codec, Floats, is_number
from microagg_dist.columns.labels import Code, Labels, labels_of, missing_tags, with_labels
from microagg_dist.columns.metadata import enum_levels, used_entries, with_new_levels
from microagg_dist.engine.partitions import InputPartition
from microagg_dist.engine.planned_job import PlannedJob
from microagg_dist.notices import Kind, Notice
from microagg_dist.release.record import ReleaseRecord
from microagg_dist.runtime.scratch import Scratch

# Two questions can share a scale of answers by chance, but hardly this many levels.
_NO_COINCIDENCE = 10

Levels = tuple[bytes, ...]


class _Seen(NamedTuple):
    """In one input partition, by column."""

    codes: dict[str, list[int]]  # the places of the codes that a row has
    orders: dict[str, list[Levels]]  # the different dictionaries
    used: dict[str, set[bytes]]  # the levels that a row has


def with_categories(
    job: PlannedJob, record: ReleaseRecord, fields: list[pa.Field], secret: Collection[str]
) -> tuple[list[pa.Field], list[Notice]]:
    """The release's fields with their labels, and with new levels where the input's will not do."""
    source = job.partitions[0].reader.schema
    labels = {field.name: _publishable(source.field(field.name), record) for field in fields}
    codes = {name: [code for code, _ in own.values] for name, own in labels.items() if own.values}
    ordered = [field.name for field in fields if has_levels(field)]
    calls = [(part, codes, ordered) for part in job.partitions if codes or ordered]
    seen = job.runner.map("scan", "categories", _look, calls)

    notices = []
    levels = {}
    unused = {}
    for name in ordered:
        orders = list(dict.fromkeys(order for one in seen for order in one.orders[name]))
        listed = tuple(enum_levels(source.field(name)))
        is_enum = listed and set(listed).issuperset(itertools.chain(*orders))
        merged, agree = (listed, True) if is_enum else merge_orders(orders)
        levels[name] = merged, any(order != merged for order in orders)
        unused[name] = set(merged).difference(*(one.used[name] for one in seen))
        if not agree:
            text = f"The input's files order the levels of {name!r} in different ways."
            notices.append(
                Notice(Kind.CHANGED_LEVELS, f"{text} The release has them as they first occur.")
            )
    for name, behind in _revealing(job, unused, secret).items():
        levels[name] = tuple(x for x in levels[name][0] if x not in unused[name]), True
        text = f"Column {name!r} loses the levels that no row has, for they hold values of"
        notices.append(Notice(Kind.CHANGED_LEVELS, f"{text} {behind!r}."))

    def finish(field: pa.Field) -> pa.Field:
        own = labels[field.name]
        places = sorted({at for one in seen for at in one.codes.get(field.name, ())})
        merged, is_new = levels.get(field.name, ((), False))
        if is_new and len(merged) <= np.iinfo(str(field.type.index_type)).max + 1:
            field = with_new_levels(field, merged)
        values = tuple(own.values[at] for at in places)
        return with_labels(field, structs.replace(own, values=values))

    return list(map(finish, fields)), notices


def merge_orders(orders: Sequence[Levels]) -> tuple[Levels, bool]:
    """All the levels in an order that agrees with each of these, and whether there is one.

    Where that leaves a choice, or there is none, the level that occurs first comes first.
    """
    levels = tuple(dict.fromkeys(itertools.chain(*orders)))
    if len(orders) < 2:
        return levels, True
    places = {level: at for at, level in enumerate(levels)}
    sorter = graphlib.TopologicalSorter[int](dict.fromkeys(places.values(), ()))
    for lower, higher in itertools.chain(*map(itertools.pairwise, orders)):
        sorter.add(places[higher], places[lower])
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return levels, False
    ready: list[int] = []
    merged = []
    while sorter.is_active():
        for at in sorter.get_ready():
            heapq.heappush(ready, at)
        merged.append(heapq.heappop(ready))
        sorter.done(merged[-1])
    return tuple(levels[at] for at in merged), True


def _publishable(field: pa.Field, record: ReleaseRecord) -> Labels:
    """Of a protected column, any other label than a kept or missing code's names an original."""
    labels = labels_of(field)
    if field.name in dict(record.totals):
        return labels.without_codes()
    rule = next((rule for rule in record.columns if rule.name == field.name), None)
    if rule is None:
        return labels
    kept = set(map(_number, rule.keep))
    values = tuple(
        (code, text)
        for code, text in labels.values
        if isinstance(code, str) or code in kept or labels.is_missing(code)
    )
    return structs.replace(labels, values=values)


def _number(text: str | bytes) -> float:
    with suppress(ValueError):
        return float(text)
    return np.nan


def _look(
    work: Scratch, part: InputPartition, codes: dict[str, list[Code]], ordered: list[str]
) -> _Seen:
    found = {name: np.zeros(len(own), bool) for name, own in codes.items()}
    orders: dict[str, dict[Levels, None]] = {name: {} for name in ordered}
    used: dict[str, set[bytes]] = {name: set() for name in ordered}
    for groups in part.row_groups:
        wanted = [*ordered, *(x for x in codes if x not in ordered and not found[x].all())]
        for batch in part.read(groups, wanted) if wanted else ():
            for name in (name for name in wanted if name in codes and not found[name].all()):
                found[name] |= _occurring(codes[name], batch[name])
            for name in ordered:
                levels = tuple(batch[name].dictionary.cast(pa.large_binary()).to_pylist())
                used[name].update(itertools.compress(levels, used_entries(batch[name])))
                own = orders[name]
                # Pages without a dictionary add to the reader's, batch by batch.
                last = next(reversed(own), levels)
                extends_last = last != levels and last == levels[: len(last)]
                if extends_last:
                    own.popitem()
                    own[()] = None  # They differ all the same.
                own[levels] = None
    places = {name: np.flatnonzero(flags).tolist() for name, flags in found.items()}
    return _Seen(places, {name: list(own) for name, own in orders.items()}, used)


def _occurring(codes: Sequence[Code], array: pa.Array) -> Flags:
    """For each code, whether a row has it."""
    if not is_number(array.type):
        texts = set(_distinct_texts(array))
        return np.array([isinstance(code, str) and code.encode() in texts for code in codes])
    values = _floats(array)
    kind = plain_type(array.type)
    tags = {f".{chr(tag)}" for tag in np.unique(missing_tags(values[np.isnan(values)])) if tag}
    numbers = np.array([np.nan if isinstance(code, str) else code for code in codes], np.float64)
    with np.errstate(over="ignore"):
        numbers = numbers.astype(np.float32) if kind == pa.float32() else numbers
    return np.asarray(np.isin(numbers, np.unique(values)) | [code in tags for code in codes])


def _floats(array: pa.Array) -> Floats:
    codec = Codec("", array.type)
    return codec.floats(array) / codec.units


def _distinct_texts(array: pa.Array) -> Iterator[bytes]:
    if pa.types.is_dictionary(array.type):
        array = take(array.dictionary, np.flatnonzero(used_entries(array)))
    array = plain(array)
    array = array if "binary" in str(array.type) else array.cast(pa.large_string())
    yield from array.cast(pa.large_binary()).unique().drop_null().to_pylist()


def _revealing(
    job: PlannedJob, unused: dict[str, set[bytes]], secret: Collection[str]
) -> dict[str, str]:
    """The categories whose unused levels list the values of a secret column, and whose.

    That happens where two columns share a type, such as a person's number and the spouse's.
    """
    suspects = {name: own for name, own in unused.items() if len(own) >= _NO_COINCIDENCE}
    reader = replace(job.partitions[0].reader, as_stored=True)  # dropped types need not agree
    names = [f.name for f in reader.schema if f.name in secret and can_be_key(f.type)]
    if not suspects or not names:
        return {}
    wanted = set[bytes]().union(*suspects.values())
    calls = [(replace(part, reader=reader), names, wanted) for part in job.partitions]
    found = job.runner.map("scan", "levels", _among_values, calls)
    values = {name: set[bytes]().union(*(one[name] for one in found)) for name in names}
    return {
        name: behind
        for name, own in suspects.items()
        for behind in names
        if len(own & values[behind]) >= _NO_COINCIDENCE
    }


def _among_values(
    work: Scratch, part: InputPartition, names: list[str], levels: set[bytes]
) -> dict[str, set[bytes]]:
    """For each of the columns, the levels that are values of it."""
    texts = list(levels)
    numbers = np.array(list(map(_number, texts)))
    found: dict[str, set[bytes]] = {name: set() for name in names}
    for _, batch in part.labelled(names):
        for name in names:
            if is_number(batch[name].type):
                found[name].update(
                    itertools.compress(texts, np.isin(numbers, _floats(batch[name])))
                )
            else:
                with suppress(pa.ArrowNotImplementedError):  # what has no text is in no level
                    found[name].update(levels.intersection(_distinct_texts(batch[name])))
    return found
