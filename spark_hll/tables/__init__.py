"""Adding sketches to a Delta table, an Iceberg table or a Parquet folder."""

from spark_hll.tables.merging import merge_into

__all__ = ["merge_into"]
