"""Every docstring example and code block runs, and what the docs name exists."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest

import spark_hll
from spark_hll import cli, functions, plot
from tests.pages import LAKE_PAGE, ROOT, SQL_PAGE, code_blocks, in_empty_folder, run_page
from tests.support import SPARK_VERSION

MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(spark_hll.__path__, "spark_hll.")
    if not found.name.endswith(("__main__", "compiled.loops"))  # That one needs numba.
]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module)]
EXAMPLES += doctest.DocTestFinder().find(spark_hll.SketchError)
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
RUNNABLE_PAGES = [page for page in PAGES if page not in (LAKE_PAGE, SQL_PAGE) and code_blocks(page)]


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


@pytest.mark.slow
@pytest.mark.usefixtures("empty_folder")
@pytest.mark.parametrize("page", RUNNABLE_PAGES, ids=lambda page: page.name)
def test_page(page, spark, capsys):
    run_page(page, spark, capsys)


@pytest.mark.slow
@pytest.mark.portable
def test_the_sql_page_without_delta(spark, capsys):
    """tests/lake runs all of it."""
    needs_more = "stored_users" if SPARK_VERSION >= (4, 0) else r"stored_users|TABLE\("
    try:
        run_page(SQL_PAGE, spark, capsys, without=needs_more)
    finally:
        spark_hll.register(spark, safe_subqueries=False)


def mentions(pattern):
    """(page, match) for all pages."""
    found = [
        (page, text) for page in PAGES for text in re.findall(pattern, page.read_text("utf-8"))
    ]
    assert found
    return found


def anchors(page):
    """The anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_a_file_and_a_heading():
    for page, (path, anchor) in mentions(r"\]\((?!http)([^)#]*)#?([^)]*)\)"):
        target = page.parent / path if path else page
        assert target.exists(), f"{page.name}: {path}"
        assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"


def test_source_files_that_the_docs_name_exist():
    folders = "spark_hll", "tests", "benchmarks", "experiments", "jobs"
    paths = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.*")]
    for page, name in mentions(r"`([\w/]+\.(?:py|java))`"):
        assert any(path.endswith(f"/{name}") for path in paths), f"{page.name}: {name}"


def test_functions_that_the_docs_name_exist():
    modules = {"hll": spark_hll, "H": functions, "plot": plot}
    for page, (module, name) in mentions(r"`(hll|H|plot)\.(?!py`)(\w+)"):
        assert name in modules[module].__all__, f"{page.name}: {module}.{name}"


def test_make_targets_that_the_docs_name_exist():
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M)
    for page, target in mentions(r"(?m)(?:`|^)make ([\w-]+)"):
        assert target in targets, f"{page.name}: make {target}"
