"""Run with or without the extra `fast`, in an environment that has numba."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import get_args

import pyarrow as pa
from pyspark.sql import SparkSession

from spark_hll.core import compiled
from spark_hll.workers.arrow_batches import Batches


@contextmanager
def in_this_process(*, is_on: bool) -> Iterator[None]:
    """Use every loop for any work, as after a large task, or use none."""
    before, compiled._loops = compiled._loops, compiled._Loops()
    compiled._loops.ready, compiled._loops.has_failed = _every_loop() if is_on else {}, True
    try:
        yield
    finally:
        compiled._loops = before


@contextmanager
def in_workers(spark: SparkSession, **variables: str) -> Iterator[None]:
    """Spark keeps separate workers for the plans that are made with these variables."""
    environment = spark.sparkContext.environment
    before = dict(environment)
    environment.update(variables)
    try:
        yield
    finally:
        environment.clear()
        environment.update(before)


def start_workers(spark: SparkSession, *, with_loops: bool) -> None:
    """Two for each core, as after earlier work. Spark ends those that wait for a slow rival."""

    def load(batches: Batches) -> Iterator[pa.RecordBatch]:
        import_module("spark_hll.aggregate.arrow_plan")
        if with_loops:
            loops = import_module("spark_hll.core.compiled")
            for name in get_args(loops.Name):
                loops.loop(name, 10**10)
        yield from batches

    cores = spark.sparkContext.defaultParallelism
    with in_workers(spark, **({"PYTHONPATH": ""} if with_loops else {})):
        rows = spark.range(0, cores, 1, cores)
        rows.mapInArrow(load, rows.schema).mapInArrow(load, rows.schema).collect()


@cache
def without_numba() -> str:
    """A PYTHONPATH with which numba cannot be imported."""
    folder = Path(tempfile.mkdtemp(prefix="without-numba-"))
    (folder / "numba.py").write_text("raise ModuleNotFoundError('numba is hidden')\n")
    return str(folder)


@cache
def _every_loop() -> dict[compiled.Name, compiled.Loop]:
    from spark_hll.core.compiled.loops import compile_loop  # Older environments have no numba.

    return {name: compile_loop(name) for name in get_args(compiled.Name)}
