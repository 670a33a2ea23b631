"""The Spark SQL expressions that a task can compute on Arrow arrays, without pyspark."""
