"""A pandas, Polars or Dask DataFrame, or an Arrow table, dataset or stream, as the input.

Whoever holds the rows saves them in the work folder as Arrow streams: this process, or for a Dask
DataFrame the worker that computes each partition. So no row passes through a scheduler, and the
tasks that spool the parts can run anywhere.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, NoReturn

import pyarrow as pa

from microagg_dist.columns.frames import arrow_table, is_a
from microagg_dist.errors import InputError, MicroaggError
from microagg_dist.notices import Kind, Notice
from microagg_dist.readers.frame_types import StorableColumns
from microagg_dist.readers.interface import Description, Part, Request
from microagg_dist.readers.listing import Listing
from microagg_dist.readers.where import RowFilter, Where
from microagg_dist.storage.store import Entry, Level, Store

FORMAT = "frame"
_PART_BYTES = 256 << 20
_BATCH_ROWS = 1 << 16
_STREAM_FAILED = (
    "The Arrow stream could not be read as a table ({}). Its text is withheld, as it could hold "
    "data; pyarrow.table(stream) shows it."
)
_DATASET_FAILED = (
    "The Arrow dataset could not be read ({}). Name its files instead, to learn which is at fault."
)


class Frame(Store):
    """A frame in the place of a folder. It shows one file, or one for each Dask partition.

    Those files have no version, so a release of them is never up to date. It is pickled without
    its rows.
    """

    root = identity = "<frame>"

    def __init__(self, data: Any) -> None:
        if is_a(data, "polars", "LazyFrame"):
            raise InputError(
                "A Polars LazyFrame cannot be the input. Pass its collect(), or write it with "
                "sink_parquet() and name that file."
            )
        self.is_dask = is_a(data, "dask.dataframe", "DataFrame")
        is_arrow = isinstance(data, pa.Table | pa.RecordBatch) or _is_dataset(data)
        is_eager = is_a(data, "pandas", "DataFrame") or is_a(data, "polars", "DataFrame")
        self.is_stream = not (self.is_dask or is_arrow or is_eager)
        if self.is_stream and not hasattr(data, "__arrow_c_stream__"):
            raise InputError(
                "The input is a path, a URL, a pandas, Polars or Dask DataFrame, an Arrow table, "
                f"dataset or stream, or a pyiceberg Table, but this is a {type(data).__name__}."
            )
        self._title = "the Arrow table" if is_arrow else "the DataFrame"
        if self.is_stream:
            self._title = "the Arrow stream"
        self.data = data
        self._was_read = False
        self._partitions: list[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"data": None, "_partitions": None}

    @property
    def partitions(self) -> list[Any]:
        """A Dask DataFrame's. Its optimiser can make fewer of them than `npartitions` says."""
        if self._partitions is None:
            self._partitions = list(self.data.to_delayed())
        return self._partitions

    def open_stream(self) -> pa.RecordBatchReader:
        """A stream gives its rows once, and a second reader would take it for empty."""
        if self._was_read:
            raise InputError(
                "This command reads its input more than once, which an Arrow stream does not "
                "allow. Write the rows to Parquet, and name that."
            )
        self._was_read = True
        with _withholding_text(_STREAM_FAILED):
            return pa.RecordBatchReader.from_stream(self.data)

    def listing(self) -> Listing:
        return Listing(self, tuple(self.entries()), FORMAT)

    def entries(self) -> list[Entry]:
        if not self.is_dask:
            return [self.stat("part")]
        count = len(self.partitions)
        return [self.stat(f"part-{at:0{max(len(str(count)), 4)}d}") for at in range(count)]

    def stat(self, name: str) -> Entry:
        return Entry(name, 0, "", 0.0)

    def label(self, name: str = "") -> str:
        number = name.partition("-")[2]
        return f"partition {int(number)} of {self._title}" if number.isdigit() else self._title

    def level(self) -> Level:
        return Level({entry.name: entry for entry in self.entries()}, [])

    def _has_no_bytes(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise AssertionError("a frame is read through describe()")

    at = read = read_into = write = writing = remove = clear = _has_no_bytes


class _Saved(NamedTuple):
    """One stream in the work folder."""

    name: str
    schema: pa.Schema
    rows: int
    size: int  # of its rows in memory
    bands: Sequence[str] = ()  # the columns whose intervals became text


class _Saver(NamedTuple):
    """Writes the wanted rows as streams. A dry run has no `work`, and only counts them."""

    work: Store | None
    batch_bytes: int
    where: Where
    unread: Sequence[str]  # the columns that are dropped and have no other role

    def save(self, file: int, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> list[_Saved]:
        slices = (piece for batch in batches for piece in _slices(batch, self.batch_bytes))
        storable = StorableColumns(schema, self.unread)
        schema = storable.schema
        wanted = RowFilter.of(self.where, schema).apply(map(storable.convert, slices))
        saved: list[_Saved] = []
        for first in wanted:  # each round takes a part's worth of the batches
            name = f"frame/{file}-{len(saved)}"
            saved.append(self._save_part(name, schema, itertools.chain([first], wanted)))
        saved = saved or [self._save_part(f"frame/{file}-0", schema, ())]
        return [one._replace(bands=storable.bands) for one in saved]

    def _save_part(self, name: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> _Saved:
        rows = 0
        size = 0
        with ExitStack() as stack:
            if self.work:
                path = stack.enter_context(self.work.writing(name))
                sink = stack.enter_context(pa.OSFile(path, "wb"))
                writer = stack.enter_context(pa.ipc.new_stream(sink, schema))
            for batch in batches:
                if self.work:
                    writer.write_batch(batch)
                rows += batch.num_rows
                size += batch.nbytes
                if size >= _PART_BYTES:
                    break
        return _Saved(name, schema, rows, size)


class _Meta(NamedTuple):
    """What a Dask DataFrame says of its partitions. Dask does not always hold them to it."""

    columns: list[Any]
    index_names: list[Any] | None  # None if the index is not data

    @classmethod
    def of(cls, frame: Any) -> "_Meta":
        index = frame._meta.index
        # Numbers that Dask gave the rows start again in each partition, and say nothing.
        has_index = any(name is not None for name in index.names) or index.dtype.kind != "i"
        return cls(list(frame.columns), list(index.names) if has_index else None)

    def table(self, partition: Any) -> pa.Table:
        """The partition without the columns that the user has not been shown."""
        if self.index_names is not None and not self._describes(partition.index):
            raise InputError(
                "A partition of the Dask DataFrame has another index than its meta says. Correct "
                "the meta, or use reset_index()."
            )
        is_known = partition.columns.isin(self.columns)
        known = partition if is_known.all() else partition.loc[:, is_known]
        return arrow_table(known, self.index_names is not None)

    def _describes(self, index: Any) -> bool:
        names = self.index_names or []
        return len(index.names) <= len(names) and set(index.names) <= {*names, None}


def describe(request: Request) -> Description:
    frame = request.listing.store
    assert isinstance(frame, Frame)
    settings = request.settings
    unread = [name for name in settings.drop if name not in settings.named_columns]
    saver = _Saver(request.work, request.budget // 8, settings.where, unread)
    if frame.is_dask:
        save = functools.partial(_save_partition, saver, _Meta.of(frame.data))
        numbered = enumerate(frame.partitions)
        saved = request.compute([(functools.partial(save, file), own) for file, own in numbered])
    elif frame.is_stream:
        with frame.open_stream() as stream:
            saved = [saver.save(0, stream.schema, _stream_batches(stream))]
    elif _is_dataset(frame.data):
        saved = [saver.save(0, frame.data.schema, _dataset_batches(frame.data))]
    else:
        table = arrow_table(frame.data)
        saved = [saver.save(0, table.schema, table.to_batches())]
    parts = []
    for file, streams in enumerate(saved):
        for one in streams:
            row_bytes = one.size // max(one.rows, 1) + 1
            batches = functools.partial(_load, request.work, one.name)
            parts.append(Part(file, one.schema, one.rows, row_bytes, batches, is_filtered=True))
    bands = dict.fromkeys(name for streams in saved for one in streams for name in one.bands)
    warnings = [
        Notice(
            Kind.CHANGED_TYPE,
            f"Column {name!r} is a category of intervals, which Parquet cannot store. Its levels "
            "are released as text, such as (0, 10].",
        )
        for name in bands
        if not settings.drops(name)
    ]
    return Description(parts, warnings)


def _is_dataset(data: Any) -> bool:
    return is_a(data, "pyarrow.dataset", "Dataset")


@contextmanager
def _withholding_text(sentence: str) -> Iterator[None]:
    """The text of an error from the rows' producer can quote a value. Its type is named."""
    try:
        yield
        return
    except (MicroaggError, MemoryError):
        raise
    except Exception as error:
        kind = type(error).__name__
    raise InputError(sentence.format(kind))


def _dataset_batches(dataset: Any) -> Iterator[pa.RecordBatch]:
    """In order, and with any filter that the dataset carries."""
    with _withholding_text(_DATASET_FAILED):
        yield from dataset.to_batches(
            batch_size=_BATCH_ROWS, batch_readahead=1, fragment_readahead=1
        )


def _stream_batches(stream: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
    has_rows = False
    with _withholding_text(_STREAM_FAILED):
        for batch in stream:
            has_rows |= batch.num_rows > 0
            yield batch
    if not has_rows:  # An empty release would replace a full one.
        raise InputError(
            "The Arrow stream has no rows. A stream can be read only once, also by a dry run: "
            "run its query again."
        )


def _save_partition(saver: _Saver, meta: _Meta, file: int, partition: Any) -> list[_Saved]:
    table = meta.table(partition)
    return saver.save(file, table.schema, table.to_batches())


def _slices(batch: pa.RecordBatch, size: int) -> Iterator[pa.RecordBatch]:
    rows = max(min(size * batch.num_rows // max(batch.nbytes, 1), _BATCH_ROWS), 1)
    return (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))


def _load(work: Store | None, name: str) -> Iterator[pa.RecordBatch]:
    assert work is not None
    entry = work.stat(name)
    with work.open(name, entry.size if entry else 0) as file:
        yield from pa.ipc.open_stream(file)
