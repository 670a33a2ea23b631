"""`merge_into`: adding sketches to a Delta table, an Iceberg table or a Parquet folder."""
