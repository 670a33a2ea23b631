"""Find out whether files in Spark's legacy calendar hold any early date or time.

Later values are the same in both calendars. Footers usually tell, but INT96 has no statistics.
"""

import logging
import re
from collections.abc import Iterator

import pyarrow as pa
from pyspark.sql import SparkSession

from spark_hll.direct import splits
from spark_hll.direct.expressions.tree import TRUE
from spark_hll.direct.footer_check import Sample
from spark_hll.direct.reader.reader import read_splits
from spark_hll.direct.scan_spec import Files, Scan
from spark_hll.workers.arrow_batches import Batches, record_batch
from spark_hll.workers.fallback import NeedsSpark
from spark_hll.workers.import_cache import as_task

logger = logging.getLogger(__name__)


def checked(spark: SparkSession, scan: Scan, files: Files) -> Scan:
    """The scan, or else `NeedsSpark`. If the footers cannot tell, a job reads the time columns.

    That job runs now, because it is too late to fall back once a task finds an early time.
    """
    times = [column for column in scan.columns if re.search("date32|timestamp", str(column.type))]
    if scan.rules.rebase_modes is None or not any("tz=" in str(column.type) for column in times):
        return scan
    sample, probe = Sample.of_listed(files), scan._replace(outputs=times, condition=TRUE)
    if not sample.has_legacy_int96(probe):
        return scan

    def first_failure(packed: Batches) -> Iterator[pa.RecordBatch]:
        try:
            for _ in read_splits(packed, probe):
                pass
        except OSError as error:
            yield record_batch([pa.array([str(error.__cause__ or error)])])

    logger.info("Looking for early times in %d files of the legacy calendar", len(files.files))
    assigned, _ = splits.assign(spark, files, sample.read_fraction(probe))
    if failures := assigned.mapInArrow(as_task(first_failure), "_0 string").collect():
        raise NeedsSpark(f"in one of its files, {failures[0][0]}")
    return scan._replace(rules=scan.rules._replace(rebase_modes=None))
