"""Read Parquet files as Spark would, from a plain description of what to read."""
