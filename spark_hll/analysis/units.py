"""The units of time that the analyses take. The command lists them without importing Spark."""

UNITS = ("hour", "day", "week", "month", "quarter", "year")
