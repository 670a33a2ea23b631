"""Spark's Python daemon, with the libraries loaded before it forks.

Spark ends a worker at each failed or unfinished task, and a new one would import them for a second.
"""

import sys
from importlib import import_module

if __name__ == "__main__":
    # The installed pyspark is the same as its archive, but need not be compiled at each start.
    sys.path[:] = [path for path in sys.path if not path.endswith((".zip", ".jar"))]
    for name in ("pandas", "pyarrow.compute", "pyarrow.parquet", "pyspark.worker", "spark_hll"):
        import_module(name)
    import_module("pyspark.daemon").manager()
