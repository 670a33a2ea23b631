"""The Spark session of a command: the caller's, spark-submit's, or a new one on this machine."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

import spark_hll as hll
from spark_hll.cli.console import progress
from spark_hll.cli.errors import CommandError
from spark_hll.spark.sessions import setting

_CONF = files("spark_hll.cli") / "conf"


@contextmanager
def session(command: str, *, verbose: bool, small_rows: bool = False) -> Iterator[SparkSession]:
    """Use the active session unchanged, or start one and stop it afterwards.

    `small_rows` promises that every Arrow batch sent to Python stays far below 2 GB.
    """
    if active := _active_session():
        yield active
        return
    builder = SparkSession.builder.appName(f"spark-hll {command}")
    on_this_machine = not {"PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"} & os.environ.keys()
    if on_this_machine and command == "demo":
        builder = builder.config(map=_settings("demo.conf"))
    spark = _launch(builder, verbose) if on_this_machine else builder.getOrCreate()
    try:
        wanted = _settings("session.conf") | (_settings("transfer.conf") if small_rows else {})
        for name, value in wanted.items():
            if setting(spark, name) is None:
                spark.conf.set(name, value)
        if not on_this_machine:
            hll.ship(spark)
        with progress(lambda: _running_tasks(spark) if on_this_machine else "Working"):
            yield spark
    finally:
        spark.stop()


def _active_session() -> SparkSession | None:
    try:
        return SparkSession.active()
    except PySparkException:
        return None


def _launch(builder: SparkSession.Builder, verbose: bool) -> SparkSession:
    _require_java()
    # By default Spark runs the python3 on PATH, which may not have our packages.
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    spark_home = os.environ.get("SPARK_HOME")
    has_settings = "SPARK_CONF_DIR" in os.environ or (
        spark_home and Path(spark_home, "conf", "spark-defaults.conf").exists()
    )
    if not has_settings:
        os.environ["SPARK_CONF_DIR"] = str(_CONF)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    if verbose:
        return builder.getOrCreate()
    # Java prints warnings that no log setting turns off, so we send its stderr to a file.
    with tempfile.TemporaryFile() as log:
        try:
            with _stderr_to(log.fileno()):
                return builder.getOrCreate()
        except PySparkException as error:
            log.seek(0)
            lines = log.read().decode(errors="replace").splitlines()
            output = " ".join(line.strip() for line in lines if not line.startswith("\tat "))
            raise CommandError(
                f"Spark did not start (Spark 4 needs Java 17 or newer): {output[:400] or error}"
            ) from error


def _require_java() -> None:
    if home := os.environ.get("JAVA_HOME"):
        if not shutil.which("java", path=Path(home, "bin")):
            raise CommandError(f"JAVA_HOME is {home}, which has no bin/java: fix or unset it.")
    elif not shutil.which("java"):
        raise CommandError("Spark needs Java and none was found: install Java 17 or set JAVA_HOME.")


@contextmanager
def _stderr_to(descriptor: int) -> Iterator[None]:
    sys.stderr.flush()
    terminal = os.dup(2)
    os.dup2(descriptor, 2)
    try:
        yield
    finally:
        os.dup2(terminal, 2)
        os.close(terminal)


def _settings(file: str) -> dict[str, Any]:
    lines = map(str.strip, (_CONF / file).read_text(encoding="utf-8").splitlines())
    return dict(line.split(maxsplit=1) for line in lines if line and not line.startswith("#"))


def _running_tasks(spark: SparkSession) -> str:
    tracker = spark.sparkContext.statusTracker()
    stages = list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())))
    done = sum(stage.numCompletedTasks for stage in stages)
    total = sum(stage.numTasks for stage in stages)
    return f"Working: {done} of {total} tasks done" if total else "Working"
