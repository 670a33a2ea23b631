"""Spark's own sketch aggregates, with their results put in canonical form."""

from collections.abc import Sequence

from pyspark.sql import Column, WindowSpec
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.core.formats import FORMATS
from spark_hll.core.formats.datasketches import layout
from spark_hll.core.formats.registry import Format, chosen_scheme
from spark_hll.core.registers import DEFAULT_PRECISION, USUAL_PRECISION
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketch_column import EMPTY_RANK, empty_sketch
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
    return or_empty(udfs.apply(kernels.canonical, built), Scheme(precision))


def merge_agg(column: Column, over: WindowSpec | None = None) -> Column:
    """The union of a group's or a window's sketches."""
    # Spark's union starts at the precision of whichever sketch it meets first. Empty ones are
    # kept from it, so it never ends below the lowest rank, and the result is folded to that.
    refusal = F.concat(
        F.lit("SketchError: H.merge_agg stands on Spark's aggregate, which cannot read a "),
        format_name(column),
        F.lit(" sketch; use hll.merge, or hll_merge_agg in SQL"),
    )
    ours = F.when(is_foreign(column), F.raise_error(refusal)).when(_is_empty(column), None)
    union = F.hll_union_agg(ours.otherwise(column), True)
    return udfs.apply(kernels.fold_to_rank, _over(union, over), _over(F.min(_rank(column)), over))


def merge_any_agg(column: Column) -> Column:
    """`merge_agg` for any format. Spark collects the foreign sketches of a group in memory."""
    foreign = is_foreign(column).eqNullSafe(True)
    ours, others = merge_agg(F.when(~foreign, column)), F.collect_list(F.when(foreign, column))
    return udfs.apply(kernels.merge, ours, others)


def or_empty(sketch: Column, scheme: Scheme | None = None) -> Column:
    """The empty sketch in place of NULL. Spark then also knows that the column has no NULLs."""
    return F.coalesce(sketch, _empty(scheme or Scheme(DEFAULT_PRECISION)))


def common_ground(column: Column) -> list[Column]:
    """Aggregates: a `rank` that no sketch is coarser than, and the `formats` that would meet."""
    name = format_name(column)
    rank = F.when(name == Scheme.name, _rank(column))
    for one in (one for one in FORMATS.values() if one.SCHEME is not Scheme):
        rank = rank.when(name == one.SCHEME.name, _least_precision(column, one))
    formats = F.collect_set(F.when((name != Scheme.name) | ~_is_empty(column), name))
    return [F.min(rank).alias("rank"), formats.alias("formats")]


def _least_precision(column: Column, one: Format) -> Column:
    """Of a format whose second byte does not tell, the lowest that it has."""
    if one.PRECISION_MASK is None:
        return F.lit(one.SCHEME.precisions[0])
    return _byte(column, 2).bitwiseAND(one.PRECISION_MASK)


def _rank(column: Column) -> Column:
    """Of a sketch of ours, as `core.columns` defines it, read without leaving the JVM."""
    precision = _header_byte(column, "p")
    return F.when(_is_empty(column), EMPTY_RANK - precision).otherwise(precision)


def format_name(column: Column) -> Column:
    """The format that each sketch's first bytes claim, or NULL."""
    names = F.when(column.isNull(), None)
    for name, one in FORMATS.items():
        first, second = (
            F.substring(column, place, 1).isin([bytearray([byte]) for byte in allowed])
            if len(allowed) < 256
            else F.lit(True)
            for place, allowed in ((1, one.FIRST_BYTES), (2, one.SECOND_BYTES))
        )
        names = names.when(first & second, name)
    return names


def is_foreign(column: Column) -> Column:
    """Whether each is a sketch of another system; NULL for NULL and for other data."""
    return format_name(column) != Scheme.name


def usual_empty_sketch(name: Column) -> Column:
    """The empty sketch of each foreign format that is named, at its default precision."""
    schemes = [chosen_scheme(one, USUAL_PRECISION) for one in FORMATS if one != Scheme.name]
    return F.coalesce(*(F.when(name == one.name, _empty(one)) for one in schemes))


def _empty(scheme: Scheme) -> Column:
    return F.lit(bytearray(empty_sketch(scheme)))


def _is_empty(column: Column) -> Column:
    flagged = _header_byte(column, "flags").bitwiseAND(layout.EMPTY) != 0
    return flagged & (_header_byte(column, "family") == layout.FAMILY)


def _header_byte(column: Column, field: str) -> Column:
    return _byte(column, layout.position(field))


def _byte(column: Column, position: int) -> Column:
    return F.conv(F.hex(F.substring(column, position, 1)), 16, 10).cast("int")


def _over(aggregate: Column, window: WindowSpec | None) -> Column:
    return aggregate if window is None else aggregate.over(window)
