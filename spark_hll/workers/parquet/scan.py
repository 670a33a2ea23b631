"""What a task does: read its share of the row groups, as the columns that the driver chose."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from spark_hll.core.arrays import Ints
from spark_hll.core.buffers import whole
from spark_hll.workers.batches import record_batch
from spark_hll.workers.parquet.columns import Source, column_of, constant, has_old_calendar

# Opening a file costs about as much as reading this many bytes.
_OPEN_COST = 64 << 10
_BATCH_BYTES, _BATCH_ROWS = 8 << 20, 1 << 18
_READ_BUFFER = 4 << 20
# A column chunk that takes less than this for each value holds dictionary indices.
_INDEX_BYTES = 3


class File(NamedTuple):
    """A data file, and the `name=value` folders between the given path and it."""

    store: Any
    path: str
    size: int
    partition: tuple[str, ...]


class Filter(NamedTuple):
    """A `where` expression, and the columns that it refers to."""

    expression: Any
    sources: list[Source]

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(source.path[0], source.type) for source in self.sources])


@dataclass(frozen=True)
class Scan:
    """The files, laid end to end and cut into equal shares, one for each task.

    A row group belongs to the share that holds its middle, so the driver reads no footers.
    """

    files: list[File]
    partition_values: dict[str, pa.Array]
    sources: list[Source]
    where: Filter | None

    @property
    def all_sources(self) -> list[Source]:
        """The columns to hand on, and then those that `where` tests."""
        return self.sources + (self.where.sources if self.where else [])

    def edges(self) -> Ints:
        """Where each file starts, and where the last ends."""
        return np.cumsum([0, *(file.size + _OPEN_COST for file in self.files)])

    def read(self, share: int, shares: int) -> Iterator[pa.RecordBatch]:
        """The rows of one share."""
        edges = self.edges()
        start, stop = (int(edges[-1]) * number // shares for number in (share, share + 1))
        for index in np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start)).tolist():
            partition = {name: values[index] for name, values in self.partition_values.items()}
            with naming_failures(self.files[index]):
                yield from self._read_file(
                    self.files[index], partition, range(start - edges[index], stop - edges[index])
                )

    def _read_file(
        self, file: File, partition: dict[str, pa.Scalar], span: range
    ) -> Iterator[pa.RecordBatch]:
        sources = self.all_sources
        wanted = {source.path for source in sources if source.path[0] not in partition}
        with file.store.open_input_file(file.path) as stream:
            metadata = pq.read_metadata(stream)
            leaves, old_calendar = leaves_under(metadata, wanted), has_old_calendar(metadata)
            for number in self._row_groups(file, metadata, span, partition):
                for batch in _read_row_group(stream, metadata, number, leaves):
                    columns = [
                        constant(partition[source.path[0]], batch.num_rows)
                        if source.path[0] in partition
                        else column_of(batch, source, old_calendar)
                        for source in sources
                    ]
                    yield from self._filtered(columns)

    def _row_groups(
        self, file: File, metadata: Any, span: range, partition: dict[str, pa.Scalar]
    ) -> list[int]:
        rows = np.array([metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)])
        # Rows stand in for bytes: not every writer records a row group's offset correctly.
        middles = (np.cumsum(rows) - rows / 2) * file.size // max(rows.sum(), 1)
        mine = np.flatnonzero((middles >= span.start) & (middles < span.stop) & (rows > 0)).tolist()
        # A partition's value hides a column of its name, whose statistics would mislead.
        if not self.where or not mine or partition.keys() & set(metadata.schema.names):
            return list(mine)
        from pyarrow import dataset

        fragment = dataset.ParquetFileFormat().make_fragment(file.path, file.store)
        try:
            kept = fragment.subset(self.where.expression, self.where.schema).row_groups
        except pa.ArrowException:
            return list(mine)  # Pruning only saves work: the rows are filtered anyway.
        return sorted({group.id for group in kept}.intersection(mine))

    def _filtered(self, columns: list[pa.Array]) -> Iterator[pa.RecordBatch]:
        count = len(self.sources)
        if self.where is None:
            yield record_batch(columns)
            return
        tested = zip(columns[count:], self.where.sources, strict=True)
        named = {source.path[0]: column.cast(source.type) for column, source in tested}
        # No Parquet column that a filter can name has an empty name.
        named[""] = pa.array(np.arange(len(columns[0])))
        rows = whole(pa.table(named).filter(self.where.expression)[""])
        yield record_batch([column.take(rows) for column in columns[:count]])


@contextmanager
def naming_failures(file: File) -> Iterator[None]:
    """Say which file could not be read."""
    try:
        yield
    except (OSError, ValueError, TypeError, pa.ArrowException) as error:
        raise OSError(f"cannot read {file.path} as Parquet: {error}") from None


def leaves_under(metadata: Any, wanted: set[tuple[str, ...]]) -> list[int]:
    """The file's leaf columns at or under these paths, in any letter case."""
    prefixes = tuple(".".join(path).lower() + "." for path in wanted)
    paths = (metadata.schema.column(index).path for index in range(metadata.num_columns))
    return [index for index, path in enumerate(paths) if (path.lower() + ".").startswith(prefixes)]


def _read_row_group(
    stream: Any, metadata: Any, number: int, leaves: list[int]
) -> Iterator[pa.RecordBatch]:
    group = metadata.row_group(number)
    chunks = {leaf: group.column(leaf) for leaf in leaves}
    # Kept as a dictionary, a string is hashed or numbered once instead of once in each row.
    dictionaries = [
        leaf
        for leaf, chunk in chunks.items()
        if chunk.physical_type == "BYTE_ARRAY"
        and "." not in chunk.path_in_schema
        and chunk.total_uncompressed_size < _INDEX_BYTES * group.num_rows
    ]
    row_bytes = sum(chunk.total_uncompressed_size for chunk in chunks.values()) / group.num_rows
    reader = pq.ParquetFile(
        stream,
        metadata=metadata,
        read_dictionary=dictionaries,
        buffer_size=_READ_BUFFER,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",
    ).reader
    rows = int(np.clip(_BATCH_BYTES / max(row_bytes, 1), 1, _BATCH_ROWS))
    yield from reader.iter_batches(rows, [number], leaves, use_threads=False)
