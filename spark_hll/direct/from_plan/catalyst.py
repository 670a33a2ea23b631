"""Catalyst's expressions as ours. Each is known by its class, and any other is left to Spark."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyarrow as pa
from pyarrow import types
from pyspark.sql import types as T

from spark_hll.direct import jvm_timezones
from spark_hll.direct.expressions import casts, operators, timezones
from spark_hll.direct.expressions.tree import (
    Call,
    Column,
    Expression,
    Literal,
    compared,
    flattened,
    joined,
    negated,
)
from spark_hll.direct.spark_types import readable_type
from spark_hll.spark.arguments import is_collated
from spark_hll.spark.jvm.py4j_batch import Java, Many, class_name, each, spark_type
from spark_hll.workers.fallback import NeedsSpark

PACKAGE = "org.apache.spark.sql.catalyst.expressions."

_SIGNS = {
    "EqualTo": "=",
    "EqualNullSafe": "<=>",
    "LessThan": "<",
    "LessThanOrEqual": "<=",
    "GreaterThan": ">",
    "GreaterThanOrEqual": ">=",
}
_UNIT_ALIASES = {"dd": "day", "mm": "month", "mon": "month", "yy": "year", "yyyy": "year"}


class Scope:
    """The attributes that one node of a plan gives, and the expressions over them."""

    def __init__(self, java: Java, attribute: Callable[[Any], Expression]) -> None:
        self._java, self._attribute = java, attribute

    def projected(self, columns: list[Any]) -> Scope:
        """The scope above a projection. An alias is translated only if it is used."""
        named = {column.exprId().id(): column for column in columns}
        return Scope(self._java, lambda used: self.translate(named[used.exprId().id()]))

    def translate(self, node: Any) -> Expression:
        """Our form of an expression."""
        match name := class_name(node).removeprefix(PACKAGE):
            case "AttributeReference":
                return self._attribute(node)
            case "Alias":
                return self.translate(node.child())
            case "Literal":
                return Literal(self._values(self._java.many([node]), _flat_type(node)))
            case "GetStructField":
                if isinstance(struct := self.translate(node.child()), Column):
                    return struct.field(node.ordinal())
            case "And" | "Or":
                function = operators.all_of if name == "And" else operators.any_of
                return joined(function, map(self.translate, _operands(node)))
            case "Not":
                return negated(self.translate(node.child()))
            case "IsNull" | "IsNotNull":
                is_null = Call(operators.is_null, (self.translate(node.child()),))
                return is_null if name == "IsNull" else negated(is_null)
            case "In" | "InSet":
                return self._in(node, name)
            case "Cast":
                return self._cast(node)
            case "TruncTimestamp":
                return self._truncated(node)
            case _ if name in _SIGNS:
                return compared(
                    self._ordered(node.left()), _SIGNS[name], self._ordered(node.right())
                )
        raise _unknown(node)

    def _ordered(self, node: Any) -> Expression:
        """An operand that Arrow compares as Spark does."""
        if types.is_null(_flat_type(node)):
            raise _unknown(node)
        return self.translate(node)

    def _in(self, node: Any, name: str) -> Expression:
        tested = self._ordered(node.child() if name == "InSet" else node.value())
        if name == "InSet":
            values = self._java.many(node.hset()).to_arrow(tested.type)
        elif node.inSetConvertible():
            values = self._values(self._java.many(node.list()), tested.type)
        else:
            others = map(self._ordered, each(node.list()))
            return joined(operators.any_of, (compared(tested, "=", other) for other in others))
        if not len(values):
            raise _unknown(node)  # What that gives for NULL depends on settings.
        return Call(operators.is_in, (tested,), options={"values": values})

    def _values(self, literals: Many, kind: pa.DataType) -> pa.Array:
        return literals.get(f"{PACKAGE}Literal", "value").to_arrow(kind)

    def _cast(self, node: Any) -> Expression:
        value, to = self.translate(node.child()), readable_type(spark_type(node.dataType()))
        if cast := casts.cast(value, to, lambda: self._zone(node)):
            return cast
        raise _unknown(node)

    def _truncated(self, node: Any) -> Expression:
        written = self.translate(node.format())
        text = str(written.value[0].as_py()).lower() if isinstance(written, Literal) else ""
        if (unit := _UNIT_ALIASES.get(text, text)) not in timezones.UNITS:
            raise _unknown(node)
        options: dict[str, Any] = {"unit": unit, "zone": self._zone(node)}
        options["keeps_offset"] = jvm_timezones.keeps_offset(self._java)
        return Call(
            timezones.truncate, (self.translate(node.timestamp()),), timezones.INSTANT, options
        )

    def _zone(self, node: Any) -> timezones.Zone:
        return jvm_timezones.zone(self._java, node.timeZoneId().get())


def _operands(chain: Any) -> list[Any]:
    """The conditions that a chain of ANDs, or of ORs, joins. Catalyst nests them in pairs."""
    link = class_name(chain)
    return flattened(
        chain, lambda node: (node.left(), node.right()) if class_name(node) == link else None
    )


def _flat_type(node: Any) -> pa.DataType:
    kind = spark_type(node.dataType())
    if isinstance(kind, T.StructType | T.ArrayType) or is_collated(kind):
        raise NeedsSpark(f"it compares, or spells out, values of type {kind.simpleString()}")
    return readable_type(kind)


def _unknown(node: Any) -> NeedsSpark:
    return NeedsSpark(f"only Spark can evaluate {node.sql()[:200]}")
