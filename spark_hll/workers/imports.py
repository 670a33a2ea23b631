"""Spare the next task of this worker a slow start."""

import re
import sys
from zipimport import zipimporter

_SPARKS_OWN = re.compile(r"(pyspark\.zip|py4j-[^/]*\.zip|spark-core_[^/]*\.jar)$")


def forget_spark_archives() -> None:
    """Drop Python's cached finders for Spark's own archives, which never change.

    Spark 4.1 and earlier invalidate the import caches before every task. Up to Python 3.12, each
    such finder then reads its archive's index again, which adds up to a fifth of a second. An
    import that needs one makes it anew.
    """
    for path, finder in list(sys.path_importer_cache.items()):
        if isinstance(finder, zipimporter) and _SPARKS_OWN.search(finder.archive):
            del sys.path_importer_cache[path]
