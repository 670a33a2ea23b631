"""Read the input of a command: Parquet, Delta, catalog tables, CSV and JSON."""
