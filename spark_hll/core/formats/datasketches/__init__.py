"""DataSketches HLL bytes: every form is read, one is written. Only here are offsets known."""

from spark_hll.core.formats.datasketches.headers import SketchError, Stored, check_column_type
from spark_hll.core.formats.datasketches.reader import decode
from spark_hll.core.formats.datasketches.writer import encode

__all__ = ["SketchError", "Stored", "check_column_type", "decode", "encode"]
