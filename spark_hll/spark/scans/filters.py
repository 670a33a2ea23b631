"""The `where` argument: check it on the driver, and prune partitions with it."""

import contextlib
import operator
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import dataset, fs

from spark_hll.spark.arguments import check_type
from spark_hll.spark.scans.catalog import Catalog
from spark_hll.spark.scans.schemas import arrow_type
from spark_hll.workers.parquet.columns import Source
from spark_hll.workers.parquet.scan import Filter


def parse(where: Any, catalog: Catalog) -> Filter:
    """Check a pyarrow expression or pandas' `filters` lists, and find the columns that it uses."""
    if not isinstance(where, dataset.Expression | list):
        raise TypeError(
            "where must be a pyarrow expression, such as pc.field('year') >= 2024, or a list "
            f"such as [('year', '>=', 2024)], not {type(where).__name__}"
        )
    expression = pq.filters_to_expression(where)
    usable = []
    for field in catalog.fields:
        # As a key is checked, because Arrow would compare collated strings by their bytes too.
        with contextlib.suppress(TypeError):
            check_type(field.name, field.dataType, as_key=True)
            usable.append(Source((field.name,), arrow_type(field.dataType)))
    if error := _binding_error(Filter(expression, usable)):
        types = ", ".join(f"{source.path[0]}: {source.type}" for source in usable)
        raise ValueError(f"where does not fit the columns ({types}): {error}")

    # An expression does not list its fields, but it fails to bind without one.
    def needed(source: Source) -> bool:
        others = [other for other in usable if other is not source]
        return source.path[0] in str(expression) and bool(
            _binding_error(Filter(expression, others))
        )

    return Filter(expression, list(filter(needed, usable)))


def surviving_files(where: Filter, partition_values: dict[str, pa.Array], count: int) -> list[int]:
    """The files whose partition values do not rule them out."""
    names = [name for name in where.schema.names if name in partition_values]
    if not names:
        return list(range(count))
    guarantees = [
        reduce(operator.and_, [_holds(name, partition_values[name][index]) for name in names])
        for index in range(count)
    ]
    # No file is opened, so numbers can stand for their paths.
    files = dataset.FileSystemDataset.from_paths(
        [f"/{index}" for index in range(count)],
        where.schema,
        dataset.ParquetFileFormat(),
        fs.LocalFileSystem(),
        guarantees,
    )
    return sorted(int(fragment.path[1:]) for fragment in files.get_fragments(where.expression))


def _holds(name: str, value: pa.Scalar) -> Any:
    return dataset.field(name) == value if value.is_valid else dataset.field(name).is_null()


def _binding_error(where: Filter) -> str | None:
    try:
        dataset.dataset(where.schema.empty_table()).to_table(filter=where.expression)
    except pa.ArrowException as error:
        return str(error).splitlines()[0]
    return None
