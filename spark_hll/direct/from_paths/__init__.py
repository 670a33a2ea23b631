"""Describe a scan from paths and a `where`, for `sketch_parquet`."""
