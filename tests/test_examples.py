"""Every docstring example, and every code block of the README and docs, runs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest

import spark_hll
from spark_hll import cli, functions, plot
from tests.pages import LAKE_PAGE, ROOT, in_empty_folder, run_page

MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(spark_hll.__path__, "spark_hll.")
    if not found.name.endswith("__main__")
]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module)]
EXAMPLES += doctest.DocTestFinder().find(spark_hll.SketchError)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def empty_folder(spark, spark_folder):
    with in_empty_folder(spark, spark_folder):
        yield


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


@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != LAKE_PAGE], ids=lambda page: page.name
)
def test_page(page, spark, capsys):
    run_page(page, spark, capsys)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
