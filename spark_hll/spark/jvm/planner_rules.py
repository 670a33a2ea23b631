"""Have a classic session plan our functions right in subqueries and pivots: see PlannerRules.java.

The faults lie between Spark's optimiser and its tasks, where Python has no say. So the mends are
Java, which Spark's own compiler turns into extensions of the running session. No setting changes.
One more rule there spares our functions a pass through Python.
"""

import threading
from importlib import resources
from typing import Any
from weakref import WeakKeyDictionary

from pyspark.sql import SparkSession

from spark_hll.spark.arguments import warn
from spark_hll.spark.sessions import spark_context

# For each SparkContext, the outcome for each set of extensions. Derived sessions share theirs.
_outcomes: "WeakKeyDictionary[Any, dict[int, bool]]" = WeakKeyDictionary()
_lock = threading.Lock()


def install(spark: SparkSession) -> bool:
    """Whether the session has the repairs now. One on Connect cannot have them."""
    context = spark_context(spark)
    if not context:
        return False
    try:
        extensions = spark._jsparkSession.extensions()
        identity = extensions.hashCode()
    except Exception:  # Some clusters forbid calls into the JVM.
        return False
    with _lock:
        outcomes = _outcomes.setdefault(context, {})
        if identity not in outcomes:
            outcomes[identity] = _compile_into(context._jvm, extensions)
        return outcomes[identity]


def _compile_into(jvm: Any, extensions: Any) -> bool:
    source = resources.files("spark_hll").joinpath("spark/jvm/PlannerRules.java").read_text("utf-8")
    try:
        compiler = jvm.org.codehaus.janino.SimpleCompiler()
        compiler.setParentClassLoader(extensions.getClass().getClassLoader())
        compiler.cook(source)
        compiler.getClassLoader().loadClass("spark_hll.PlannerRules").newInstance().install(
            extensions
        )
    except Exception as error:
        warn(
            "spark-hll cannot mend the plans of this build of Spark, so do not pass scalar "
            "subqueries to its SQL functions; join them instead "
            f"({' '.join(str(error).split())[:300]})"
        )
        return False
    return True
