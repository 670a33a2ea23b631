"""The settings and options that change what Spark's Parquet reader gives.

Each is either followed, or a reason to let Spark read.
"""

import re
from collections.abc import Callable, Mapping
from functools import cached_property

from pyspark.sql import SparkSession

from spark_hll.direct.scan_spec import Rules
from spark_hll.spark.sessions import hadoop_setting, setting
from spark_hll.workers.fallback import NeedsSpark

# Settings that tasks cannot follow, each with the value under which it does nothing.
_OF_READING = {
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    "spark.sql.files.archive.reader.enabled": "false",
    "parquet.crypto.factory.class": "",
    "parquet.read.filter": "",
}
# These matter only where we, and not Spark, find the files and their schema.
_OF_DISCOVERY = {
    "spark.sql.files.ignoreInvalidPartitionPaths": "false",
    "spark.sql.files.ignoredPathSegmentRegex": "^[._]",
    "spark.sql.parquet.int96AsTimestamp": "true",
    "spark.sql.parquet.respectSummaryFiles": "false",
    "spark.sql.parquet.ignoreVariantAnnotation": "false",
    "spark.sql.preserveCharVarcharTypeInfo": "false",
    "spark.sql.legacy.charVarcharAsString": "false",
    "spark.sql.legacy.allowNegativeScaleOfDecimal": "false",
    "spark.sql.timestampNanosTypes.enabled": "false",
    "mapreduce.input.pathFilter.class": "",
}
# Options of a reader or a table, in lower case, that stand in for a setting.
_OPTIONS = {
    "ignorecorruptfiles": "spark.sql.files.ignoreCorruptFiles",
    "ignoremissingfiles": "spark.sql.files.ignoreMissingFiles",
    "datetimerebasemode": "spark.sql.parquet.datetimeRebaseModeInRead",
    "int96rebasemode": "spark.sql.parquet.int96RebaseModeInRead",
}
# Options that have done their work once Spark has the files and the schema, or are for writers.
_SPENT_OPTIONS = re.compile(
    r"paths?|basepath|mergeschema|recursivefilelookup|pathglobfilter|modified(before|after)"
    r"|timezone|ignoreinvalidpartitionpaths|(version|timestamp)asof|compression|header|inferschema"
    r"|serialization\.format|parquet\.(compression|writer|block|page|bloom|enable|dictionary).*"
)


class Settings:
    """A session's settings, Hadoop's behind them, and the options of one read before them."""

    def __init__(self, spark: SparkSession, options: Mapping[str, str] | None = None) -> None:
        self._spark = spark
        self._options = {}
        for name, value in (options or {}).items():
            if not _SPENT_OPTIONS.fullmatch(name.lower()):
                if name.lower() not in _OPTIONS:
                    raise NeedsSpark(f"it is read with the option {name}")
                self._options[_OPTIONS[name.lower()]] = value

    def get(self, name: str) -> str | None:
        """A value that has been set."""
        lookup = setting if name.startswith("spark.") else hadoop_setting
        return self._options.get(name) or lookup(self._spark, name)

    def word(self, name: str, default: str) -> str:
        """A setting of Spark SQL's whose letter case means nothing, in capitals."""
        return (self.get(f"spark.sql.{name}") or default).strip().upper()

    def is_on(self, name: str, default: bool = False) -> bool:
        """A switch of Spark SQL's."""
        return self.word(name, str(default)) == "TRUE"

    @cached_property
    def fold(self) -> Callable[[str], str]:
        """What makes two names equal if Spark takes them for the same."""
        return str if self.is_on("caseSensitive") else str.lower

    def rules(self, rebase_default: str = "CORRECTED") -> Rules:
        """What tasks follow."""
        dates, int96 = (
            self.word(f"parquet.{kind}RebaseModeInRead", rebase_default)
            for kind in ("datetime", "int96")
        )
        nulls_bare_structs = self.version < (4, 1) or self.is_on(
            "legacy.parquet.returnNullStructIfAllFieldsMissing"
        )
        converts_int96 = self.is_on("parquet.int96TimestampConversion")
        return Rules(
            self.is_on("caseSensitive"), (dates, int96), converts_int96, nulls_bare_structs
        )

    @cached_property
    def version(self) -> tuple[int, ...]:
        """Spark's major and minor version."""
        return tuple(map(int, re.findall(r"\d+", self._spark.version)[:2]))

    def check(self, *, discovering: bool = False) -> None:
        """Raise `NeedsSpark` for a setting that we cannot follow."""
        for name, harmless in (_OF_READING | (_OF_DISCOVERY if discovering else {})).items():
            if (value := self.get(name)) is not None and value.strip().lower() != harmless:
                raise NeedsSpark(f"{name} is {value}")
