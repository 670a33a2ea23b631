"""Spark reuses its Python workers, and its chores between two tasks outweigh a small task."""

import gc
import re
import sys
from collections.abc import Callable, Iterator
from zipimport import zipimporter

import pyarrow as pa

from spark_hll.workers.arrow_batches import Batches

_SPARKS_OWN = re.compile(r"(pyspark\.zip|py4j-[^/]*\.zip|spark-core_[^/]*\.jar)$")
# One collection in so many looks at everything, so that no garbage stays for long.
_FULL_EVERY = 16
# Python itself may freeze a few hundred objects. More are the work of the worker's owner.
_FROZEN_BY_PYTHON = 5_000
_OLDEST_GENERATION = 2


class _Collections:
    """Spark collects garbage after each task, and so walks all of pandas, for 0.1 s.

    What was there before a task is frozen for that one collection, and thawed right after it.
    """

    def __init__(self) -> None:
        self._count, self._is_due, self._has_frozen = 0, False, False

    def shorten_next(self) -> None:
        if self._is_due:
            return
        if not self._count:
            gc.callbacks.append(self._thaw)
        self._count, self._is_due = self._count + 1, True
        if self._count % _FULL_EVERY and gc.get_freeze_count() <= _FROZEN_BY_PYTHON:
            gc.freeze()
            self._has_frozen = True

    def _thaw(self, phase: str, info: dict[str, int]) -> None:
        if phase == "stop" and info["generation"] == _OLDEST_GENERATION:
            if self._has_frozen:
                gc.unfreeze()
            self._is_due = self._has_frozen = False


_COLLECTIONS = _Collections()


def shorten_next_collection() -> None:
    """Call it as a task starts, so that the task's own garbage is still collected."""
    _COLLECTIONS.shorten_next()


def forget_spark_archives() -> None:
    """Drop Python's cached finders for Spark's own archives, which never change.

    Spark 4.1 and earlier invalidate the import caches before every task. Up to Python 3.12, each
    such finder then reads its archive's index again, which adds up to a fifth of a second. An
    import that needs one makes it anew.
    """
    for path, finder in list(sys.path_importer_cache.items()):
        if isinstance(finder, zipimporter) and _SPARKS_OWN.search(finder.archive):
            del sys.path_importer_cache[path]


def as_task(step: Callable[[Batches], Batches]) -> Callable[[Batches], Iterator[pa.RecordBatch]]:
    """A function for `mapInArrow` that spares its worker both chores."""

    def task(batches: Batches) -> Iterator[pa.RecordBatch]:
        shorten_next_collection()
        yield from step(batches)
        forget_spark_archives()

    return task
