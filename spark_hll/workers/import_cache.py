"""Save a reused Python worker from rereading Spark's own archives before each task."""

import re
import sys
from collections.abc import Callable, Iterator
from zipimport import zipimporter

import pyarrow as pa

from spark_hll.workers.arrow_batches import Batches

_SPARK_ARCHIVES = re.compile(r"(pyspark\.zip|py4j-[^/]*\.zip|spark-core_[^/]*\.jar)$")


def forget_spark_archives() -> None:
    """Drop Python's cached finders for Spark's own archives, which never change.

    Spark 4.1 and earlier invalidate the import caches before every task. Up to Python 3.12, each
    cached finder then reads its archive's index again, which takes up to 0.2 s in all. Imports
    still work: Python makes a new finder when it needs one.
    """
    for path, finder in list(sys.path_importer_cache.items()):
        if isinstance(finder, zipimporter) and _SPARK_ARCHIVES.search(finder.archive):
            del sys.path_importer_cache[path]


def as_task(step: Callable[[Batches], Batches]) -> Callable[[Batches], Iterator[pa.RecordBatch]]:
    """Wrap a function for `mapInArrow`, so that it calls `forget_spark_archives` at its end."""

    def task(batches: Batches) -> Iterator[pa.RecordBatch]:
        yield from step(batches)
        forget_spark_archives()

    return task
