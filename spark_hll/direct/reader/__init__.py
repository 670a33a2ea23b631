"""Read Parquet files as Spark would, inside a task and without pyspark."""
