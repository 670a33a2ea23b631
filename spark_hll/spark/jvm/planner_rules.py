"""Install the rules of PlannerRules.java, which work around three faults in Spark's planning.

The faults lie between Spark's optimizer and its tasks, out of Python's reach. So the rules are
Java, which Spark's own compiler turns into extensions of the running session.
"""

import logging
import threading
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, Literal
from weakref import WeakKeyDictionary

from pyspark.sql import SparkSession

from spark_hll.spark.arguments import warn
from spark_hll.spark.sessions import is_remote, setting
from spark_hll.spark.udfs import udf_names

logger = logging.getLogger(__name__)

ENABLED_SETTING = "spark.hll.plannerRules.enabled"
Rule = Literal["SubqueriesFirst", "AggregatesApart", "ConstantsInPivots"]


@dataclass
class _Compiled:
    """The Java object for one SparkContext, or the reason why there is none."""

    rules: Any = None
    failure: str = ""
    # With the identity of the session's extensions, which derived sessions share.
    installed: set[tuple[int, Rule]] = field(default_factory=set)


_compiled: "WeakKeyDictionary[Any, _Compiled]" = WeakKeyDictionary()
_lock = threading.Lock()


def install(spark: SparkSession, rule: Rule) -> bool:
    """Add a rule to the session, once. Returns whether the session has it."""
    obstacle = _try_install(spark, rule)
    if obstacle:
        logger.debug("Planner rule %s is not in use: %s", rule, obstacle)
    return not obstacle


def install_for_sql(spark: SparkSession) -> None:
    """Add every rule. SQL text cannot be made safe in another way, so warn if that fails."""
    rules: list[Rule] = ["SubqueriesFirst", "AggregatesApart", "ConstantsInPivots"]
    obstacle = next(filter(None, (_try_install(spark, rule) for rule in rules)), "")
    if obstacle and not is_remote(spark):
        warn(
            f"spark-hll cannot use its planner rules in this session ({obstacle}), so scalar "
            "subqueries passed to its SQL functions can give a wrong number; join them instead"
        )


def _try_install(spark: SparkSession, rule: Rule) -> str:
    """Returns what stands in the way, or "" if the rule is installed."""
    if is_remote(spark):
        return "a Connect client cannot reach the JVM"
    if (setting(spark, ENABLED_SETTING) or "").strip().lower() == "false":
        return f"{ENABLED_SETTING} is false"
    with _lock:
        try:
            return _install_once(spark, rule)
        except Exception as error:  # Clusters that forbid such calls each raise their own error.
            return f"a call into the JVM failed: {_summary(error)}"


def _install_once(spark: SparkSession, rule: Rule) -> str:
    context, extensions = spark.sparkContext, spark._jsparkSession.extensions()
    if context not in _compiled:
        _compiled[context] = _compile(context._jvm, extensions.getClass().getClassLoader())
    compiled, key = _compiled[context], (extensions.hashCode(), rule)
    if not compiled.failure and key not in compiled.installed:
        compiled.rules.install(extensions, rule, ENABLED_SETTING, " ".join(udf_names()))
        compiled.installed.add(key)
        logger.info("Added the planner rule %s to the session", rule)
    return compiled.failure


def _compile(jvm: Any, class_loader: Any) -> _Compiled:
    source = resources.files("spark_hll").joinpath("spark/jvm/PlannerRules.java").read_text("utf-8")
    try:
        compiler = jvm.org.codehaus.janino.SimpleCompiler()
        compiler.setParentClassLoader(class_loader)
        compiler.cook(source)
        return _Compiled(
            compiler.getClassLoader().loadClass("spark_hll.PlannerRules").newInstance()
        )
    except Exception as error:  # py4j cannot be imported for its errors: a Connect client lacks it.
        return _Compiled(failure=f"they do not compile on this Spark: {_summary(error)}")


def _summary(error: Exception) -> str:
    return " ".join(str(error).split())[:300]
