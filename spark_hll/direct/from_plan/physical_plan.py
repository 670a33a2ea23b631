"""Turn the physical plan of a DataFrame into a scan that tasks can run themselves."""

from collections.abc import Callable
from functools import partial
from typing import Any

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from spark_hll.direct.expressions import operators
from spark_hll.direct.expressions.tree import TRUE, ColumnRef, Expression, columns_in, joined
from spark_hll.direct.from_plan import file_source, iceberg
from spark_hll.direct.from_plan.catalyst import Scope
from spark_hll.direct.scan_spec import Scan, ScannedTable
from spark_hll.direct.spark_types import readable_type
from spark_hll.spark.jvm.py4j_batch import Java, class_name, each, spark_type
from spark_hll.spark.sessions import spark_context
from spark_hll.workers.fallback import NeedsSpark

_PACKAGE = "org.apache.spark.sql.execution."
_STEPS = (f"{_PACKAGE}ProjectExec", f"{_PACKAGE}FilterExec")
_IN_PLAIN_WORDS = {
    "InMemoryTableScan": "a cache",
    "Join": "a join",
    "CartesianProduct": "a join",
    "Limit": "a limit",
    "TakeOrdered": "a limit",
    "Sample": "a sample",
    "EvalPython": "a UDF",
}


def describe(rows: DataFrame) -> tuple[Scan, ScannedTable]:
    """What to read for these rows, or else `NeedsSpark`. The table's version is fixed here."""
    if not spark_context(rows.sparkSession):
        raise NeedsSpark("Spark Connect does not show its plans")
    try:
        return _describe(Java(rows.sparkSession), rows._jdf.queryExecution())
    except (Py4JError, PySparkException) as error:
        # Other builds of Spark, Delta and Iceberg have other methods, or forbid calling them.
        # If the query itself is at fault, Spark will say so when it runs.
        cause = " ".join(str(error).split())[:200]
        raise NeedsSpark(f"its plan cannot be read ({type(error).__name__}: {cause})") from error


def _describe(java: Java, query: Any) -> tuple[Scan, ScannedTable]:
    if query.optimizedPlan().subqueriesAll().nonEmpty():
        raise NeedsSpark("it has a subquery")
    nodes = [query.sparkPlan()]
    while class_name(nodes[-1]) in _STEPS:
        nodes.append(nodes[-1].child())
    *steps, leaf = nodes
    table_of = _source(java, query, leaf)

    scope = Scope(java, _column)
    conditions: list[Expression] = [TRUE]
    for step in reversed(steps):
        if class_name(step) == _STEPS[0]:
            scope = scope.projected(each(step.projectList()))
        else:
            conditions.append(scope.translate(step.condition()))
    outputs = [scope.translate(attribute) for attribute in each(nodes[0].output())]
    table = table_of({column.name for column in columns_in(*outputs, *conditions)})
    return Scan(outputs, joined(operators.all_of, conditions), table.fields, table.rules), table


def _source(java: Java, query: Any, leaf: Any) -> Callable[[set[str]], ScannedTable]:
    """How to get the table under a plan, once the names of the columns to read are known."""
    match class_name(leaf).removeprefix(_PACKAGE):
        case "FileSourceScanExec":
            return partial(file_source.table, java, leaf)
        case "datasources.v2.BatchScanExec":
            return partial(iceberg.table, java, leaf, query)
        case "LocalTableScanExec" if leaf.rows().isEmpty():
            return lambda names: ScannedTable()  # Spark has found that the filter keeps nothing.
    name = leaf.nodeName()
    meanings = (words for part, words in _IN_PLAIN_WORDS.items() if part in name)
    meaning = next(meanings, "an operator that only Spark can run")
    raise NeedsSpark(f"its plan has {meaning} ({name})")


def _column(attribute: Any) -> ColumnRef:
    if attribute.metadata().contains("__metadata_col"):
        raise NeedsSpark(f"it uses the metadata column {attribute.name()}")
    return ColumnRef(attribute.name(), readable_type(spark_type(attribute.dataType())))
