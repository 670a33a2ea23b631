"""A missing prerequisite of Spark is reported in one line."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
WITHOUT_PYSPARK = "import sys; sys.modules['pyspark'] = None; "


@pytest.mark.parametrize(
    ("prelude", "java_home", "message"),
    [
        ("", None, "install Java 17 or set JAVA_HOME"),
        ("", "nowhere", "JAVA_HOME is nowhere"),
        ("", "old", "Java 17 or newer): UnsupportedClassVersionError"),
        (WITHOUT_PYSPARK, None, 'pip install "spark-hll[spark]"'),
    ],
)
def test_a_missing_prerequisite(tmp_path, prelude, java_home, message):
    (tmp_path / "a.csv").write_text("id\n1\n")
    old_java = tmp_path / "old/bin/java"
    old_java.parent.mkdir(parents=True)
    old_java.write_text("#!/bin/sh\necho UnsupportedClassVersionError >&2\nexit 1\n")
    old_java.chmod(0o755)
    environment = {"PATH": str(tmp_path), "PYTHONPATH": str(CHECKOUT)}
    if java_home:
        environment |= {"JAVA_HOME": java_home, "PATH": os.environ["PATH"]}
    program = f"{prelude}import runpy; runpy.run_module('spark_hll', run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-c", program, "count", "a.csv", "--key", "id"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (1, "")
    assert message in line


def test_conf_shows_the_files_that_the_package_loads():
    packaged = sorted((CHECKOUT / "spark_hll/cli/conf").iterdir())
    assert sorted(path.resolve() for path in (CHECKOUT / "conf").iterdir()) == packaged
