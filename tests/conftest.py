"""One real Spark session for the whole run: classic, or Connect with SPARK_HLL_CONNECT=1.

With SPARK_HLL_SERVER too, the Connect server is that of the environment whose bin/ it names.
"""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from weakref import WeakKeyDictionary

# Before numpy loads. BLAS threads wait busily for each other, for minutes if a core is taken.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from benchmarks import lake_session, s3_server
from experiments import peers
from tests import servers
from tests.jvm import QUICK_JVM, remember_java_names
from tests.serverless import OPEN_SETTINGS, Serverless

os.environ["PYSPARK_PYTHON"] = sys.executable
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "Agg"
remember_java_names()

ON_CONNECT = os.environ.get("SPARK_HLL_CONNECT") == "1"

pytest.register_assert_rewrite("tests.support", "tests.pages")
# `make test-lake`, `make test-store` and `make test-peers` have the jars, and run these.
_JARS = {"lake": lake_session.jars(), "store": s3_server.folder(), "peers": peers.jars()}
collect_ignore = [folder for folder, jars in _JARS.items() if not jars]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames or item.get_closest_marker("process"):
            item.add_marker(pytest.mark.spark)
        if item.get_closest_marker("stress"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def spark_folder(tmp_path_factory):
    """The JVM's working folder, where relative paths given to Spark end up."""
    return tmp_path_factory.mktemp("spark")


@pytest.fixture(autouse=True)
def serverless(request):
    """On Connect, each test has the limits of serverless, and may be refused only one setting."""
    is_limited = ON_CONNECT and not request.node.get_closest_marker("needs_settings")
    if not is_limited or "spark" not in request.fixturenames:
        yield None
        return
    request.getfixturevalue("spark")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("spark_hll.spark.serverless._answers", WeakKeyDictionary())
        yield (limits := Serverless(patch))
    assert [call[0] for call in limits.refused] in ([], ["get"]), limits.refused


@pytest.fixture
def session_settings(spark, serverless):
    """Change settings of the shared session until the test ends. Most end serverless's limits."""
    before = {}

    def change(name, value):
        if serverless and name not in OPEN_SETTINGS:
            serverless.lift()
        before.setdefault(name, spark.conf.get(name, None))
        spark.conf.set(name, value)

    yield change
    for name, value in before.items():
        spark.conf.unset(name) if value is None else spark.conf.set(name, value)


@pytest.fixture(scope="session")
def spark(tmp_path_factory, spark_folder):
    from pyspark.sql import SparkSession

    options = {
        "spark.driver.extraJavaOptions": f"{QUICK_JVM} -Xms1g",
        "spark.python.daemon.module": "tests.daemon",
        # These two only describe each Column and plan, for errors and for the web page.
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.ui.explainMode": "simple",
        # With the default of 100, the same classes are compiled again in every test.
        "spark.sql.codegen.cache.maxEntries": "3000",
        "spark.driver.memory": "2g",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        **lake_session.settings(tmp_path_factory.mktemp("iceberg")),
        **s3_server.class_path(),
    }
    with ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(spark_folder)
            # For the daemon.
            patch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), os.pathsep)
            if ON_CONNECT:  # Spark's own local server has a fixed port, which two runs would share.
                programs = Path(os.environ.get("SPARK_HLL_SERVER", Path(sys.executable).parent))
                log = tmp_path_factory.mktemp("server") / "connect.log"
                url = stack.enter_context(servers.connect_server(programs, options, log))
                builder = SparkSession.builder.remote(url)
            else:
                builder = SparkSession.builder.master("local[2]").config(map=options)
            session = builder.getOrCreate()
        yield session
        session.stop()
