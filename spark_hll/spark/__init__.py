"""What the driver needs, on classic Spark and on Connect: arguments, UDFs and sessions."""

try:
    import pyspark  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "pyspark":
        raise
    raise ModuleNotFoundError(
        "This part of spark-hll needs PySpark 3.5 or later: run `pip install pyspark`.",
        name="pyspark",
    ) from None
