"""Time zones as Spark knows them. The databases of Python and Arrow may be older or newer."""

from collections.abc import Sequence
from datetime import datetime, timezone

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from spark_hll.direct.expressions.timezones import CYCLE_YEARS, INSTANT, Zone
from spark_hll.spark.jvm.py4j_batch import UTF8_STRING, Java, JavaList
from spark_hll.spark.sessions import spark_context
from spark_hll.workers.fallback import NeedsSpark

_TIMES = "org.apache.spark.sql.catalyst.util.DateTimeUtils"
_TRANSITION = "java.time.zone.ZoneOffsetTransition"


def zone(java: Java, name: str) -> Zone:
    """The clock changes of a zone, from the JVM."""
    rules = java[_TIMES].getZoneId(name).getRules()
    changes = _changes(java.list_of(rules.getTransitions()))
    last = changes[-1][0] if changes else 0
    year = datetime.fromtimestamp(max(last, 0), timezone.utc).year
    for rule in java.list_of(rules.getTransitionRules()).items:
        years = java.copy_of(list(range(year, year + CYCLE_YEARS + 4)))
        in_year = java.method(f"{_TRANSITION}Rule", "createTransition", "int").bindTo(rule)
        changes += [change for change in _changes(years.map(in_year)) if change[0] > last]
    moments, offsets = np.array(sorted(changes), np.int64).reshape(-1, 2).T
    first = rules.getOffset(java["java.time.Instant"].ofEpochSecond(-(1 << 40))).getTotalSeconds()
    return Zone(moments.copy(), np.append(first, offsets), last + 366 * 86_400)


def keeps_offset(java: Java) -> bool:
    """Whether `date_trunc` keeps the UTC offset when a month starts twice. Versions differ.

    In Havana, November 2020 began at 04:00 UTC, and again an hour later.
    """
    second_start, times = 1_604_206_800_000_000, java[_TIMES]
    month = times.parseTruncLevel(java[UTF8_STRING].fromString("month"))
    havana = times.getZoneId("America/Havana")
    return bool(times.truncTimestamp(second_start, month, havana) == second_start)


def session_zone(spark: SparkSession) -> Zone:
    """The clock changes of the session's zone."""
    if not spark_context(spark):
        raise NeedsSpark("Spark Connect does not show the rules of its time zone")
    return zone(Java(spark), str(spark.conf.get("spark.sql.session.timeZone")))


def instants(spark: SparkSession, texts: Sequence[str | None]) -> pa.Array:
    """Dates and times of the session's zone as instants. This works on Connect too."""
    micros = F.unix_micros(F.col("text").cast("timestamp"))
    found = spark.createDataFrame([(text,) for text in set(texts)], "text string")
    known = {row[0]: row[1] for row in found.select("text", micros).collect()}
    return pa.array([known[text] for text in texts], INSTANT)


def _changes(transitions: JavaList) -> list[tuple[int, int]]:
    """The time of each clock change, and the UTC offset after it."""
    after = transitions.call(_TRANSITION, "getOffsetAfter")
    offsets = after.call("java.time.ZoneOffset", "getTotalSeconds").values()
    return list(zip(transitions.call(_TRANSITION, "toEpochSecond").values(), offsets, strict=True))
