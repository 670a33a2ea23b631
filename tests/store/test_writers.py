"""Two Spark applications write to one table on S3, and one of them is killed.

The proxy holds requests back, so each test has one order of events, however fast the machine is.
"""

import logging
import re
import threading
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import spark_hll as hll
from tests.store.rival import AGENT, Rival, wait_until
from tests.support import needs_classic, rows
from tests.tables.places import Place, batch, expected

OLD, OURS, THEIRS = ([0, 1], range(10)), ([0, 1], range(10, 20)), ([0, 1], range(20, 30))
COMMIT = r"PUT \S*/(_delta_log/\d+|metadata/v\d+\.metadata)\.json$"
METADATA = r"PUT \S*\.metadata\.json$"
# Of a Parquet folder's own files, as opposed to those in a scratch folder.
COPY, DELETE = (rf"{method} /\w+/\w+/day=\S*\.parquet$" for method in ("PUT", "DELETE"))
WARNING = "two Spark applications"
pytestmark = [needs_classic, pytest.mark.filterwarnings(f"ignore:{WARNING}")]


class StorePlace(Place):
    """A table in the bucket. `key` is in all its paths, and `settings` are what a writer needs."""

    def __init__(self, spark, format, prefix, settings):
        self.spark, self.format, self.settings = spark, format, settings
        self.key = f"t{uuid.uuid4().hex[:12]}"
        self.table = prefix + self.key

    def fill(self, visits):
        """Create the table with these rows, in less time than `merge_into` takes."""
        if self.format == "iceberg":
            batch(self.spark, *visits).writeTo(self.table).partitionedBy("day").create()
        else:
            self.write(batch(self.spark, *visits), "day")


@pytest.fixture
def new_place(spark, bucket, catalog, tmp_path):
    def new(setup, **properties):
        if setup in ("hadoop", "jdbc"):
            if setup == "jdbc":
                properties["uri"] = f"jdbc:sqlite:{tmp_path}/{uuid.uuid4()}?busy_timeout=60000"
            name = catalog(setup, **properties)
            own = {key: value for key, value in spark.conf.getAll.items() if name in key}
            return StorePlace(spark, "iceberg", f"{name}.db.", own)
        return StorePlace(spark, setup, f"s3a://{bucket}/", {})

    return new


@pytest.fixture(scope="module")
def _rivals():
    started = []
    yield started
    for rival in started:
        if rival.is_alive:
            rival.kill()


@pytest.fixture
def rival(spark, server, _rivals, tmp_path_factory):
    """The tests share one process until it is killed."""
    if not _rivals or not _rivals[-1].is_alive:
        _rivals.append(Rival(spark, server, tmp_path_factory.mktemp("rival")))
    return _rivals[-1]


@pytest.fixture
def retries(caplog):
    caplog.set_level(logging.INFO, "spark_hll.tables.merge_into")
    return lambda: [message for message in caplog.messages if message.startswith("Retry")]


def matches(pattern, request):
    return re.match(pattern, f"{request.method} {request.target}")


class Hold:
    """Holds the first request that matches, until it is released."""

    def __init__(self, pattern):
        self._pattern, self._first = pattern, threading.Lock()
        self.reached, self.released = threading.Event(), threading.Event()

    def __call__(self, request):
        if matches(self._pattern, request) and self._first.acquire(blocking=False):
            self.reached.set()
            self.released.wait(300)


def rival_held_at(pattern, server, rival, place):
    server.on_request = hold = Hold(pattern)
    has_returned = rival.start(place, *THEIRS)
    wait_until(lambda: hold.reached.is_set() or has_returned())
    assert hold.reached.is_set()
    return hold, has_returned


@pytest.mark.stress
@pytest.mark.parametrize("old", [[OLD], []], ids=["existing", "new"])
@pytest.mark.parametrize("setup", ["delta", "hadoop"])
def test_a_commit_that_is_replaced_before_the_check_is_made_again(
    spark, server, rival, new_place, retries, setup, old
):
    """Both writers find the next version free. We write it first, and then the rival does."""
    place, committed = new_place(setup), threading.Event()
    for visits in old:
        place.fill(visits)
    hold, has_returned = rival_held_at(COMMIT, server, rival, place)

    def after_our_commit(request):
        if AGENT not in request.headers["user-agent"]:
            if committed.is_set():
                hold.released.set()
                wait_until(has_returned)
            elif matches(COMMIT, request):
                committed.set()

    server.on_request = after_our_commit
    with pytest.warns(UserWarning, match=WARNING) as caught:
        place.add(batch(spark, *OURS), partition_by="day")
    assert has_returned()
    assert place.rows() == expected(*old, OURS, THEIRS)
    assert [warning.filename for warning in caught if WARNING in str(warning.message)] == [
        Place.add.__code__.co_filename
    ]
    assert len(retries()) == len(old)


@pytest.mark.stress
@pytest.mark.parametrize("setup", ["delta", "hadoop"])
def test_a_commit_that_is_replaced_after_the_call_is_lost_until_a_rerun(
    spark, server, rival, new_place, setup
):
    """The limit that the docs state, and the reason for the warning."""
    place = new_place(setup)
    place.fill(OLD)
    hold, has_returned = rival_held_at(COMMIT, server, rival, place)
    place.add(batch(spark, *OURS))
    hold.released.set()
    wait_until(has_returned)
    assert place.rows() == expected(OLD, THEIRS)
    place.add(batch(spark, *OURS))
    assert place.rows() == expected(OLD, OURS, THEIRS)


@pytest.mark.parametrize("old", [[OLD], []], ids=["existing", "new"])
@pytest.mark.parametrize(
    ("setup", "last_step"), [("jdbc", METADATA), ("parquet", COPY)], ids=["jdbc", "parquet"]
)
def test_two_applications_in_a_safe_setup(spark, server, rival, new_place, setup, last_step, old):
    """We make a whole merge between the rival's reading and its commit."""
    place = new_place(setup)
    for visits in old:
        place.fill(visits)
    hold, has_returned = rival_held_at(last_step, server, rival, place)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", WARNING)
        place.add(batch(spark, *OURS), partition_by="day")
    hold.released.set()
    wait_until(has_returned)
    assert place.rows() == expected(*old, OURS, THEIRS)


@pytest.mark.stress
@pytest.mark.parametrize("setup", ["delta", "hadoop"])
def test_two_threads_of_one_application(spark, server, new_place, retries, setup):
    place = new_place(setup)
    place.fill(OLD)
    # Iceberg writes a manifest list, and Delta a data file, before it takes its lock.
    server.on_request = hold = Hold(r"PUT \S*(/snap-\S*\.avro|\.parquet)$")
    with ThreadPoolExecutor(1) as pool:
        adding = pool.submit(place.add, batch(spark, *THEIRS))
        try:
            wait_until(lambda: hold.reached.is_set() or adding.done())
            place.add(batch(spark, *OURS))
        finally:
            hold.released.set()
        adding.result()
    assert len(retries()) == 1
    assert place.rows() == expected(OLD, OURS, THEIRS)


DATA, MANIFEST, ANY = r"PUT \S*\.parquet$", r"PUT \S*-m0\.avro$", ""
# A writer is killed at the last of these requests, once it has made the others in this order.
STEPS = {
    "parquet": {
        "scratch file": [DATA],
        "first copy": [COPY],
        "between partitions": [DELETE, ANY],
        "between the copy and the delete": [DELETE],
        "before the scratch folder is removed": [DELETE, DELETE, r"\w+ \S*_spark-hll-"],
        "scratch file of a new table": [DATA],
    },
    "delta": {
        "data file": [DATA],
        "commit": [COMMIT],
        "after the commit": [COMMIT, ANY],
        "first commit of a new table": [COMMIT],
    },
    "hadoop": {
        "commit": [COMMIT],
        "after the commit": [COMMIT, ANY],
        "without a version hint": [COMMIT, r"PUT \S*/version-hint\.text$"],
        "first commit of a new table": [COMMIT],
    },
    "jdbc": {
        "data file": [DATA],
        "manifest": [MANIFEST],
        "metadata file": [METADATA],
        "after the commit": [METADATA, r"GET \S*\.metadata\.json$"],
    },
}


class Stop:
    """From the last of these patterns on, no request for the table reaches the store."""

    def __init__(self, place, patterns, killed):
        self.place, self._patterns, self._killed = place, list(patterns), killed
        self.always_held, self._lock = "NOTHING", threading.Lock()

    @property
    def is_reached(self):
        return not self._patterns

    def __call__(self, request):
        if self.place.key in request.target and not self._killed.is_set():
            with self._lock:
                if self._patterns and matches(self._patterns[0], request):
                    self._patterns.pop(0)
            if self.is_reached or matches(self.always_held, request):
                self._killed.wait(600)
                raise ConnectionAbortedError


@pytest.mark.stress
def test_a_writer_that_is_killed_at_each_step(spark, server, rival, new_place):
    """The rival has a thread for each table, so one kill ends them all."""
    killed, stops = threading.Event(), {}
    for setup, steps in STEPS.items():
        for step, patterns in steps.items():
            stops[setup, step] = stop = Stop(new_place(setup), patterns, killed)
            if "new table" not in step:
                stop.place.fill(OLD)
    # Partitions are copied in parallel, so one of them must wait.
    stops["parquet", "between partitions"].always_held = r"PUT /\w+/\w+/day=2024-01-02/"
    server.on_request = lambda request: [stop(request) for stop in stops.values()]
    try:
        running = {name: rival.start(stop.place, *THEIRS) for name, stop in stops.items()}
        for name, stop in stops.items():
            wait_until(lambda name=name, stop=stop: running[name]() or stop.is_reached)
            assert stop.is_reached, name
    finally:
        rival.kill()
        killed.set()

    for (setup, step), stop in stops.items():
        old = [] if "new table" in step else [OLD]
        if old and setup == "parquet":
            merged = rows(hll.merge(stop.place.read(), by=["day", "country"]))
            done = ([], [0], [1], [0, 1])
            assert merged in [expected(OLD, (days, THEIRS[1])) for days in done], step
        elif old:
            is_committed = step in ("after the commit", "without a version hint")
            visits = [OLD, THEIRS] if is_committed else [OLD]
            assert stop.place.rows() == expected(*visits), (setup, step)
        stop.place.add(batch(spark, *THEIRS), partition_by="day")
        assert stop.place.rows() == expected(*old, THEIRS), (setup, step)


@pytest.mark.parametrize("setup", ["parquet", "delta", "hadoop", "jdbc"])
def test_rows_are_replaced_only_where_commits_are_atomic(spark, new_place, setup):
    place = new_place(setup)
    place.fill(OLD)
    replace = partial(place.add, batch(spark, *OURS), replace_where="true")
    if setup == "jdbc":
        replace()
    else:
        with pytest.raises(ValueError, match=r"cannot replace rows.* bring"):
            replace()
    assert place.rows() == expected(OURS if setup == "jdbc" else OLD)
