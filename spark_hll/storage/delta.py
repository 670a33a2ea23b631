"""What to say when a session lacks Delta, whose jars are not part of Spark."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

DELTA_LOG = "_delta_log"
_LACKS_DELTA = re.compile(r"find (the )?data source: delta|DELTA_CONFIGURE_SPARK_SESSION", re.I)


@contextmanager
def explaining_missing_delta(spark: SparkSession) -> Iterator[None]:
    """Turn Spark's complaint that it knows no Delta into one line on how to get it."""
    try:
        yield
    except Exception as error:
        if not _LACKS_DELTA.search(str(error)):
            raise
        version = ".".join(spark.version.split(".")[:2])
        artifact = "delta-spark_2.12" if version < "4" else f"delta-spark_{version}_2.13"
        raise ValueError(
            f"this session lacks Delta; start Spark with --packages io.delta:{artifact}:VERSION "
            "--conf spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension --conf "
            "spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog, "
            f"with the VERSION for Spark {version} from docs.delta.io/releases"
        ) from None
