"""The settings that give a local session Delta, and an Iceberg catalog named `ice`."""

import os
from pathlib import Path


def jars() -> list[Path]:
    """Those that `make` has fetched and named in SPARK_HLL_JARS; none in the other environments."""
    folder = os.environ.get("SPARK_HLL_JARS")
    return sorted(Path(folder).glob("*.jar")) if folder else []


def settings(warehouse: Path) -> dict[str, str]:
    """None without the jars. Iceberg's tables lie in `warehouse`."""
    if not jars():
        return {}
    return {
        "spark.jars": ",".join(map(str, jars())),
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension,"
        "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.ice.type": "hadoop",
        "spark.sql.catalog.ice.warehouse": str(warehouse),
        # The default of 50 suits a cluster, and costs every read of a small log a second.
        "spark.databricks.delta.snapshotPartitions": "1",
    }
