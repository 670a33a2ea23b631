"""Read objects of the driver's JVM, many at a time.

A py4j call takes about a tenth of a millisecond, which is too slow to ask each of 10,000 files for
its name. A method handle lets a Java list call a method on all its elements, with no jar of ours.
"""

from __future__ import annotations

import json
from base64 import b64decode
from collections.abc import Callable, Collection, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import pyarrow as pa
from pyarrow import types
from pyspark.sql import SparkSession
from pyspark.sql import types as T

from spark_hll.core.arrow_buffers import is_bytes
from spark_hll.workers.fallback import NeedsSpark

OBJECT = "java.lang.Object"
CONVERTERS = "scala.collection.JavaConverters"
UTF8_STRING = "org.apache.spark.unsafe.types.UTF8String"
_HANDLES = "java.lang.invoke.MethodHandles"
_PUBLIC = 1
# Classes and methods that have been looked up, for as long as their SparkContext lives.
_KNOWN: WeakKeyDictionary[Any, dict[object, Any]] = WeakKeyDictionary()


class Java:
    """The JVM of a classic session."""

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        self.session: Any = spark._jsparkSession
        self._gateway: Any = spark.sparkContext._gateway
        self._known: dict[object, Any] = _KNOWN.setdefault(spark.sparkContext, {})

    def __getitem__(self, name: str) -> Any:
        """A class, for its constructors and static methods."""
        return self._once(name, lambda: getattr(self._gateway.jvm, name))

    @property
    def mapper(self) -> Any:
        """Jackson's, which Spark brings."""
        return self._once("mapper", self["com.fasterxml.jackson.databind.ObjectMapper"])

    def class_of(self, name: str) -> Any:
        """The `java.lang.Class` of a name, be it of a primitive or of a jar in `spark.jars`."""

        def load() -> Any:
            loader = self["java.lang.Thread"].currentThread().getContextClassLoader()
            return self["java.lang.Class"].forName(name, False, loader)

        return (
            self["java.lang.Integer"].TYPE if name == "int" else self._once(("class", name), load)
        )

    def array(self, kind: str, items: Sequence[Any]) -> Any:
        """A Java array."""
        made = self._gateway.new_array(self[kind], len(items))
        for index, item in enumerate(items):
            made[index] = item
        return made

    def method(self, owner: str, name: str, *parameters: str) -> Any:
        """A handle on a public method. Its first argument is the object, unless it is static."""

        def find() -> Any:
            classes = self.array("java.lang.Class", list(map(self.class_of, parameters)))
            found = self.class_of(owner).getMethod(name, classes)
            if not self.class_of(owner).getModifiers() & _PUBLIC:
                found.setAccessible(True)  # py4j does so too, for each call that it makes.
            return self[_HANDLES].publicLookup().unreflect(found).asFixedArity()

        return self._once((owner, name, *parameters), find)

    def bound(self, method: Any, position: int, *arguments: Any) -> Any:
        """A handle with some of its arguments filled in."""
        filled = self.array(OBJECT, arguments)
        return self[_HANDLES].insertArguments(method, position, filled)

    def many(self, items: Any) -> Many:
        """The elements of a Scala collection, or of a Java or Python list."""
        if not isinstance(items, Collection):
            items = self[CONVERTERS].asJavaCollection(items)
        return Many(self, self["java.util.ArrayList"](items))

    def copy_of(self, values: Sequence[int | str | None]) -> Many:
        """Python's values in the JVM, sent in one piece."""
        parsed = self.mapper.readValue(json.dumps(values), self.class_of("java.util.ArrayList"))
        return Many(self, parsed)

    def operator(self, method: Any) -> Any:
        """A handle of one argument as a `UnaryOperator` that leaves null as it is."""
        is_null = self.method("java.util.Objects", "isNull", OBJECT)
        same = self._once("identity", lambda: self[_HANDLES].identity(self.class_of(OBJECT)))
        guarded = self[_HANDLES].guardWithTest(is_null, same, method.asType(same.type()))
        proxies = self["java.lang.invoke.MethodHandleProxies"]
        return proxies.asInterfaceInstance(
            self.class_of("java.util.function.UnaryOperator"), guarded
        )

    def getter(self, owner: str, name: str) -> Any:
        """`operator`, for a method without arguments."""
        return self._once(("getter", owner, name), lambda: self.operator(self.method(owner, name)))

    def _once(self, key: object, make: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]


class Many:
    """A list in the JVM. Each operation takes a few calls, however long it is."""

    def __init__(self, java: Java, items: Any) -> None:
        self._java, self.items = java, items

    def __len__(self) -> int:
        return int(self.items.size())

    def get(self, owner: str, getter: str) -> Many:
        """What a method without arguments gives for each element."""
        return self._replaced(self._java.getter(owner, getter))

    def map(self, method: Any) -> Many:
        """What a handle gives for each element. Null stays null."""
        return self._replaced(self._java.operator(method))

    def _replaced(self, operator: Any) -> Many:
        results = self.items.clone()
        results.replaceAll(operator)
        return Many(self._java, results)

    def take(self, numbers: Sequence[int | None]) -> Many:
        """The elements at these places, and null for None."""
        element = self._java.method("java.util.List", "get", "int").bindTo(self.items)
        return self._java.copy_of(numbers).map(element)

    def masked(self, kept: Sequence[bool | None]) -> Many:
        """These elements, with null in place of the others."""
        return self.take([number if one else None for number, one in enumerate(kept)])

    def unwrapped(self) -> Many:
        """What each of these Scala Options holds, or null."""
        return self.masked(self.get("scala.Option", "isDefined").values()).get(
            "scala.Option", "get"
        )

    def flattened(self) -> Many:
        """The elements of these Java collections, end to end."""
        joined = self._java["java.util.ArrayList"]()
        add_all = self._java.method("java.util.List", "addAll", "java.util.Collection")
        self.map(add_all.bindTo(joined))
        return Many(self._java, joined)

    def sizes(self) -> list[int]:
        """Of these Java collections."""
        return self.get("java.util.Collection", "size").values()

    def array_elements(self) -> Many:
        """The elements of these Java arrays, end to end."""
        return self.map(self._java.method("java.util.Arrays", "asList", f"[L{OBJECT};")).flattened()

    def values(self) -> list[Any]:
        """Strings, whole numbers, booleans and nulls; bytes come as base64."""
        return list(json.loads(self._java.mapper.writeValueAsString(self.items)))

    def texts(self) -> list[Any]:
        """Each element's `toString`."""
        return self.get(OBJECT, "toString").values()

    def to_arrow(self, kind: pa.DataType) -> pa.Array:
        """Values as Catalyst holds them, of one type."""
        if types.is_nested(kind):
            raise NeedsSpark(f"it has a constant of type {kind}")
        if is_bytes(kind):
            raw = self.get(UTF8_STRING, "getBytes") if types.is_string(kind) else self
            decoded = [None if text is None else b64decode(text) for text in raw.values()]
            return pa.array(decoded, pa.binary()).view(kind)
        if types.is_floating(kind) or types.is_decimal(kind):
            return pa.array(self.texts(), pa.string()).cast(kind)
        return pa.array(self.values(), kind)


def each(sequence: Any) -> list[Any]:
    """The elements of a short Scala sequence."""
    return [sequence.apply(index) for index in range(sequence.size())]


def class_name(thing: Any) -> str:
    """The full name of an object's class."""
    return str(thing.getClass().getName())


def spark_type(kind: Any) -> T.DataType:
    """A Catalyst type in Python."""
    return T._parse_datatype_json_string(kind.json())


def struct_fields(struct: Any) -> list[T.StructField]:
    """The fields of a Catalyst struct in Python."""
    return T.StructType.fromJson(json.loads(struct.json())).fields
