"""Direct reads: the driver describes a scan, and tasks read the Parquet files themselves."""
