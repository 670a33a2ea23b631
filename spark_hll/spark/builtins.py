"""Spark's own sketch aggregates, with their results put in canonical form."""

from collections.abc import Sequence

from pyspark.sql import Column, WindowSpec
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.core.columns import EMPTY_RANK, empty_sketch
from spark_hll.core.formats.datasketches import layout
from spark_hll.core.registers import DEFAULT_PRECISION, MAX_STORED_PRECISION, MIN_PRECISION
from spark_hll.spark import udfs
from spark_hll.workers import kernels


def native_key(column: Column, kind: T.DataType) -> Column | None:
    """The column as Spark's aggregate must get it to hash it as we do, if there is a way."""
    if isinstance(kind, T.IntegralType | T.BooleanType):
        return column.cast("long")
    # As binary, a string is not decoded, which would also replace its invalid UTF-8.
    if isinstance(kind, T.StringType | T.BinaryType):
        return column.cast("binary")
    return None


def any_key(parts: Sequence[tuple[Column, T.DataType]]) -> Column:
    """What to give Spark's aggregate for a key: through Python only if there is no other way."""
    native = native_key(*parts[0]) if len(parts) == 1 else None
    return udfs.apply(kernels.key, *(column for column, _ in parts)) if native is None else native


def sketch_agg(column: Column, precision: int, over: WindowSpec | None = None) -> Column:
    """The sketch of a group's or a window's values."""
    built = _over(F.hll_sketch_agg(column, precision), over)
    return or_empty(udfs.apply(kernels.downsize, built, precision=precision), precision)


def merge_agg(column: Column, over: WindowSpec | None = None) -> Column:
    """The union of a group's or a window's sketches."""
    # Spark's union starts at the precision of whichever sketch it meets first. Empty ones are
    # kept from it, so it never ends below the lowest rank, and the result is folded to that.
    union = F.hll_union_agg(F.when(_is_empty(column), None).otherwise(column), True)
    return udfs.apply(kernels.fold_to_rank, _over(union, over), _over(lowest_rank(column), over))


def or_empty(sketch: Column, precision: int = DEFAULT_PRECISION) -> Column:
    """The empty sketch in place of NULL. Spark then also knows that the column has no NULLs."""
    return F.coalesce(sketch, F.lit(bytearray(empty_sketch(precision))))


def lowest_rank(column: Column) -> Column:
    """Aggregate: the lowest of `core.columns.ranks`, read without leaving the JVM."""
    precision = header_byte(column, "p")
    return F.min(F.when(_is_empty(column), EMPTY_RANK - precision).otherwise(precision))


def precisions(column: Column) -> Column:
    """Aggregate: the precisions of the filled sketches, and of the empty ones, as two arrays."""
    is_ours, empty = header_byte(column, "family") == layout.FAMILY, _is_empty(column)
    precision = header_byte(column, "p")
    is_sound = is_ours & precision.between(MIN_PRECISION, MAX_STORED_PRECISION)
    return F.array(*(F.collect_set(F.when(is_sound & one, precision)) for one in (~empty, empty)))


def _is_empty(column: Column) -> Column:
    flagged = header_byte(column, "flags").bitwiseAND(layout.EMPTY) != 0
    return flagged & (header_byte(column, "family") == layout.FAMILY)


def header_byte(column: Column, field: str) -> Column:
    """A byte of each sketch's header, unchecked."""
    return F.conv(F.hex(F.substring(column, layout.position(field), 1)), 16, 10).cast("int")


def _over(aggregate: Column, window: WindowSpec | None) -> Column:
    return aggregate if window is None else aggregate.over(window)
