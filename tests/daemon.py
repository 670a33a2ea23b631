"""Spark's Python daemon, with the libraries loaded before it forks.

Spark ends a worker at each failed or unfinished task, and a new one would import them for a second.
"""

import gc
import os
import sys
from functools import partial
from importlib import import_module
from types import SimpleNamespace

if __name__ == "__main__":
    # The installed pyspark is the same as its archive, but need not be compiled at each start.
    sys.path[:] = [path for path in sys.path if not path.endswith((".zip", ".jar"))]
    for name in ("pandas", "pyarrow.compute", "pyarrow.parquet", "pyspark.worker", "spark_hll"):
        import_module(name)
    daemon = import_module("pyspark.daemon")
    # After each task it collects all generations, which takes longer than most of our tasks.
    daemon.gc = SimpleNamespace(collect=partial(gc.collect, 1))
    if "COVERAGE_PROCESS_CONFIG" in os.environ:
        run_task = daemon.worker

        def run_and_save(*arguments):
            """Spark kills its workers, so `make coverage` saves their lines after each task."""
            try:
                return run_task(*arguments)
            finally:
                import_module("coverage").Coverage.current().save()

        daemon.worker = run_and_save
    daemon.manager()
