"""What a task does: read the row groups of its input split, and select the rows of the scan."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_hll.core.arrays import Bools, Ints
from spark_hll.direct.expressions.tree import ColumnRef, evaluate, holds
from spark_hll.direct.reader import deletion_vectors
from spark_hll.direct.reader.footers import Footer, open_reader
from spark_hll.direct.reader.row_group_pruning import Pieces, Range, row_group_range
from spark_hll.direct.reader.schema_mapping import FileColumns
from spark_hll.direct.scan_spec import File, InputSplit, Scan, naming_failures
from spark_hll.workers.arrow_batches import Batches, record_batch

_BATCH_BYTES, _BATCH_ROWS = 8 << 20, 1 << 18
# A column chunk that takes less than this for each value holds dictionary indices.
_INDEX_BYTES = 3


def read_splits(packed: Batches, scan: Scan) -> Iterator[pa.RecordBatch]:
    """The rows of the packed input splits that a task receives."""
    for batch in packed:
        for split in batch[0].to_pylist():
            yield from read(scan, InputSplit.unpack(split))


def read(scan: Scan, split: InputSplit) -> Iterator[pa.RecordBatch]:
    """The rows of one input split."""
    for number, (file, span) in enumerate(zip(split.files.files, split.spans, strict=True)):
        with naming_failures(file), file.store.open_input_file(file.path) as stream:
            yield from _read_file(scan, file, stream, split.files.partition(number), span)


def _read_file(
    scan: Scan, file: File, stream: Any, partition: dict[str, pa.Array], span: range
) -> Iterator[pa.RecordBatch]:
    footer = Footer.read(stream)
    in_file, groups = FileColumns(scan, footer, partition), footer.row_groups
    first_rows = np.cumsum([0, *(group.num_rows for group in groups)])
    numbers = _in_span(first_rows, file.size, span)
    numbers = numbers[_may_match(scan, in_file, [groups[number] for number in numbers])]
    if not len(numbers):
        return
    rows = range(first_rows[numbers[0]], first_rows[numbers[-1] + 1])
    alive = deletion_vectors.surviving(file.deletes, rows) if file.deletes else None
    for number in numbers.tolist():
        start = first_rows[number] - rows.start
        for batch in _read_row_group(stream, footer.metadata, number, in_file.leaves):
            columns, count = in_file.columns(batch), batch.num_rows
            kept = holds(scan.condition, columns, count)
            if alive is not None:
                kept = pc.and_(kept, pa.array(alive[start : start + count]))
            start += count
            if kept.true_count:
                outputs = (evaluate(output, columns) for output in scan.outputs)
                yield record_batch([_filtered(values, kept) for values in outputs])


def _in_span(first_rows: Ints, size: int, span: range) -> Ints:
    # Estimate the offsets from the row counts: some writers record them wrongly.
    middles = (first_rows[:-1] + first_rows[1:]) / 2 * size // max(first_rows[-1], 1)
    has_rows = np.diff(first_rows) > 0
    return np.flatnonzero((middles >= span.start) & (middles < span.stop) & has_rows)


def _may_match(scan: Scan, in_file: FileColumns, groups: list[Any]) -> Bools:
    def range_of(column: ColumnRef) -> Range | None:
        return row_group_range(groups, in_file.paths[column][-1]) if groups else None

    may_match = Pieces(in_file.constants, range_of).may_give(scan.condition)
    return np.broadcast_to(may_match, len(groups))


def _filtered(values: pa.Array, kept: pa.Array) -> pa.Array:
    if len(values) == len(kept):
        return values if kept.true_count == len(kept) else values.filter(kept)
    if values.null_count:
        return pa.nulls(kept.true_count, values.type)
    # A constant: a dictionary stores it only once.
    return pa.DictionaryArray.from_arrays(np.zeros(kept.true_count, np.int32), values)


def _read_row_group(
    stream: Any, metadata: Any, number: int, leaves: list[int]
) -> Iterator[pa.RecordBatch]:
    group = metadata.row_group(number)
    chunks = {leaf: group.column(leaf) for leaf in leaves}
    dictionaries = [leaf for leaf in leaves if _is_dictionary(chunks[leaf], group.num_rows)]
    row_bytes = sum(chunk.total_uncompressed_size for chunk in chunks.values()) / group.num_rows
    rows = int(np.clip(_BATCH_BYTES / max(row_bytes, 1), 1, _BATCH_ROWS))
    reader = open_reader(stream, metadata, dictionaries)
    yield from reader.iter_batches(rows, [number], leaves, use_threads=False)


def _is_dictionary(chunk: Any, rows: int) -> bool:
    """Kept as a dictionary, a string is hashed or numbered once instead of once in each row."""
    encodings = " ".join(chunk.encodings)
    return bool(
        chunk.physical_type == "BYTE_ARRAY"
        and "." not in chunk.path_in_schema
        and chunk.total_uncompressed_size < _INDEX_BYTES * rows
        and "DICTIONARY" in encodings
        and "DELTA" not in encodings  # pyarrow cannot make a dictionary of those pages.
    )
