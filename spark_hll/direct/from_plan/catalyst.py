"""Translate Catalyst expressions. Each is recognised by its class; any other is left to Spark."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types
from pyspark.sql import types as T

from spark_hll.direct import jvm_timezones
from spark_hll.direct.expressions import casts, operators, padding, timezones, tree
from spark_hll.direct.expressions.tree import Call, ColumnRef, Expression, Literal
from spark_hll.direct.spark_types import check_column, keeps_values, readable_type
from spark_hll.spark.arguments import is_collated
from spark_hll.spark.jvm.py4j_batch import Java, JavaList, class_name, each, spark_type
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
_CHAR_FUNCTIONS = "org.apache.spark.sql.catalyst.util.CharVarcharCodegenUtils"
# Spark's and Delta's readers fill columns of these names with row numbers.
_ROW_INDEX_COLUMNS = ("_tmp_metadata_row_index", "__delta_internal_row_index")


class Scope:
    """Translates expressions over the output attributes of one plan node."""

    def __init__(
        self, java: Java, outputs: list[Any], resolve: Callable[[Any], Expression]
    ) -> None:
        # By id: in an expression, an attribute has the letter case in which the user wrote it.
        self._outputs = {output.exprId().id(): output for output in outputs}
        self._java, self._resolve = java, resolve

    @classmethod
    def of_scan(cls, java: Java, attributes: list[Any]) -> Scope:
        """The scope above a scan."""
        return cls(java, attributes, _table_column)

    def projected(self, columns: list[Any]) -> Scope:
        """The scope above a projection. An alias is translated only if it is used."""
        return Scope(self._java, columns, self.translate)

    def translate(self, node: Any) -> Expression:
        """Our form of an expression."""
        match name := class_name(node).removeprefix(PACKAGE):
            case "AttributeReference":
                return self._resolve(self._outputs[node.exprId().id()])
            case "Alias":
                return self.translate(node.child())
            case "Literal":
                return Literal(_literal_values(self._java.list_of([node]), _flat_type(node)))
            case "GetStructField":
                if isinstance(struct := self.translate(node.child()), ColumnRef):
                    return struct.field(node.ordinal())
                field = struct.type[node.ordinal()]
                return Call(pc.struct_field, (struct,), field.type, {"indices": [node.ordinal()]})
            case "And" | "Or":
                function = operators.all_of if name == "And" else operators.any_of
                return tree.joined(function, map(self.translate, _operands(node)))
            case "Not":
                return tree.negated(self.translate(node.child()))
            case "IsNull" | "IsNotNull":
                is_null = Call(operators.is_null, (self.translate(node.child()),))
                return is_null if name == "IsNull" else tree.negated(is_null)
            case "In" | "InSet":
                return self._in(node, name)
            case "Cast":
                return self._cast(node)
            case "TruncTimestamp":
                return self._truncated(node)
            case "objects.StaticInvoke" if _is_char_padding(node):
                return self._padded(*each(node.arguments()), truncate=False)
            case "StringRPad" if node.pad().sql() == "' '":
                return self._padded(node.str(), node.len(), truncate=True)
            case "If" if _is_rebuilt_struct(node):
                return self._rebuilt_struct(node)
            case _ if name in _SIGNS:
                left, right = self._comparable(node.left()), self._comparable(node.right())
                return tree.compared(left, _SIGNS[name], right)
        raise _unknown(node)

    def _comparable(self, node: Any) -> Expression:
        """An operand that Arrow compares as Spark does."""
        if types.is_null(_flat_type(node)):
            raise _unknown(node)
        return self.translate(node)

    def _in(self, node: Any, name: str) -> Expression:
        tested = self._comparable(node.child() if name == "InSet" else node.value())
        if name == "InSet":
            values = self._java.list_of(node.hset()).to_arrow(tested.type)
        elif node.inSetConvertible():
            values = _literal_values(self._java.list_of(node.list()), tested.type)
        else:
            others = map(self._comparable, each(node.list()))
            return tree.joined(
                operators.any_of, (tree.compared(tested, "=", other) for other in others)
            )
        if not len(values):
            raise _unknown(node)  # The result of NULL IN () depends on settings.
        return Call(operators.is_in, (tested,), options={"values": values})

    def _cast(self, node: Any) -> Expression:
        value, target = self.translate(node.child()), spark_type(node.dataType())
        if keeps_values(spark_type(node.child().dataType()), target):
            return value
        # Spark can change values between two types that are one type in Arrow.
        to = readable_type(target)
        if value.type != to and (cast := casts.cast(value, to, lambda: self._zone(node))):
            return cast
        raise NeedsSpark(
            f"only Spark can CAST {node.child().sql()[:200]} to {target.simpleString()}"
        )

    def _padded(self, text: Any, length: Any, *, truncate: bool) -> Expression:
        width = self.translate(length)
        if not isinstance(width, Literal) or (width.value[0].as_py() or 0) < 1:
            raise _unknown(length)
        options = {"width": width.value[0].as_py(), "truncate": truncate}
        return Call(padding.pad, (self.translate(text),), pa.string(), options)

    def _rebuilt_struct(self, node: Any) -> Expression:
        fields = map(self.translate, each(node.falseValue().valExprs()))
        dtype = readable_type(spark_type(node.dataType()))
        arguments = (self.translate(node.predicate()), *fields)
        return Call(operators.struct_or_null, arguments, dtype, {"dtype": dtype})

    def _truncated(self, node: Any) -> Expression:
        unit_name = self.translate(node.format())
        text = str(unit_name.value[0].as_py()).lower() if isinstance(unit_name, Literal) else ""
        if (unit := _UNIT_ALIASES.get(text, text)) not in timezones.UNITS:
            raise _unknown(node)
        options: dict[str, Any] = {"unit": unit, "zone": self._zone(node)}
        options["keeps_offset"] = jvm_timezones.keeps_offset(self._java)
        timestamp = self.translate(node.timestamp())
        return Call(timezones.truncate, (timestamp,), timezones.INSTANT, options)

    def _zone(self, node: Any) -> timezones.Zone:
        return jvm_timezones.zone(self._java, node.timeZoneId().get())


def _table_column(attribute: Any) -> ColumnRef:
    name, data_type = attribute.name(), spark_type(attribute.dataType())
    metadata = json.loads(attribute.metadata().json())
    if "__metadata_col" in metadata or name in _ROW_INDEX_COLUMNS:
        raise NeedsSpark(f"it uses the metadata column {name}")
    check_column(name, data_type, metadata)
    return ColumnRef(name, readable_type(data_type))


def _is_char_padding(call: Any) -> bool:
    owner, function = call.staticObject().getName(), call.functionName()
    return bool(owner == _CHAR_FUNCTIONS and function == "readSidePadding")


def _is_rebuilt_struct(node: Any) -> bool:
    """`IF(s IS NULL, NULL, named_struct(…))`, which is how Spark pads a CHAR field of `s`."""
    test, if_null, _ = parts = each(node.children())
    classes = [class_name(part).removeprefix(PACKAGE) for part in parts]
    return (
        classes == ["IsNull", "Literal", "CreateNamedStruct"]
        and if_null.value() is None
        and test.child().dataType().typeName() == "struct"
    )


def _operands(chain: Any) -> list[Any]:
    """The conditions that a chain of ANDs, or of ORs, joins. Catalyst nests them in pairs."""
    link = class_name(chain)
    return tree.flattened(
        chain, lambda node: (node.left(), node.right()) if class_name(node) == link else None
    )


def _literal_values(literals: JavaList, dtype: pa.DataType) -> pa.Array:
    return literals.call(f"{PACKAGE}Literal", "value").to_arrow(dtype)


def _flat_type(node: Any) -> pa.DataType:
    data_type = spark_type(node.dataType())
    if isinstance(data_type, T.StructType | T.ArrayType) or is_collated(data_type):
        raise NeedsSpark(f"it has a comparison or a literal of type {data_type.simpleString()}")
    return readable_type(data_type)


def _unknown(node: Any) -> NeedsSpark:
    return NeedsSpark(f"only Spark can evaluate {node.sql()[:200]}")
