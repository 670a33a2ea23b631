"""Every docstring example, and every code block of the README and docs, runs."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from itertools import groupby
from pathlib import Path

import pytest

import spark_hll
from spark_hll import cli, functions, plot

ROOT = Path(__file__).parent.parent
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(spark_hll.__path__, "spark_hll.")
    if not found.name.endswith("__main__")
]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module)]
EXAMPLES += doctest.DocTestFinder().find(spark_hll.SketchError)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# tests/deployment runs the install line, and .ci/run the targets that set up their own environment.
RUN_ELSEWHERE = ("pip install", "make ")


@pytest.fixture
def empty_folder(spark, spark_folder, monkeypatch):
    """Work where the JVM does, so that a relative path means the same to both."""
    monkeypatch.chdir(spark_folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    before = set(spark_folder.iterdir())
    for name in ("jobs", "conf"):
        (spark_folder / name).symlink_to(ROOT / name)
    yield
    spark.sql("DROP TABLE IF EXISTS events")
    for entry in set(spark_folder.iterdir()) - before:
        shutil.rmtree(entry) if entry.is_dir() and not entry.is_symlink() else entry.unlink()


@pytest.fixture(scope="module")
def shared_names(spark):
    names = {"spark": spark}
    exec("".join(e.source for e in doctest.DocTestParser().get_examples(spark_hll.__doc__)), names)
    return names


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize("test", [t for t in EXAMPLES if t.examples], ids=lambda test: test.name)
def test_docstring(test, shared_names):
    test.globs = dict(shared_names)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_every_public_function_has_an_example():
    public = [getattr(m, name) for m in (spark_hll, functions, plot) for name in m.__all__]
    methods = inspect.getmembers(spark_hll.Sketch, inspect.isroutine)
    public += [cli.main]
    public += [method for name, method in methods if not name.startswith("_")]
    assert [thing for thing in public if ">>>" not in thing.__doc__] == []


def run_shell(block):
    """The command runs on the shared session, which spares a JVM for each line."""
    lines = [line for line in block.splitlines() if not line.startswith(RUN_ELSEWHERE)]
    for ours, run in groupby(lines, lambda line: line.startswith("spark-hll ")):
        if ours:
            for line in run:
                assert cli.main(shlex.split(line, comments=True)[1:]) == 0, line
        else:
            subprocess.run(["bash", "-ec", "\n".join(run)], check=True)


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, spark, capsys):
    """A text block that directly follows code is that code's output."""
    names = {"spark": spark}
    pattern = r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for language, code, output in re.findall(pattern, page.read_text("utf-8"), re.M | re.S):
        capsys.readouterr()
        if language == "python":
            exec(code, names)
        elif language == "sql":
            for statement in filter(str.strip, code.split(";")):
                spark.sql(statement).collect()
        elif language == "sh":
            run_shell(code)
        else:
            assert language in ("text", "math")
        assert not output or capsys.readouterr().out.split() == output.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
