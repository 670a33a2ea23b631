# Each target sets up what it needs; there is no environment to activate.
PYTHON ?= python3
# The libraries of the oldest environment have no builds for Python 3.12 and later.
OLDEST_PYTHON ?= python3.11
# Passed on to pytest, the experiments or the benchmarks, as in `make bench ARGS=--quick`.
ARGS ?=
# `make test` runs in this many processes, each with a Spark of its own. With 0, in pytest's own.
PROCESSES ?= 2

NEWEST := .venv/bin
OLDEST := .venv-oldest/bin
DEMO := .venv-demo/bin
LAKE := .venv-lake/bin
JARS := .venv-lake/jars
LAKE35 := .venv-lake35/bin
JARS35 := .venv-lake35/jars
PEERS := .venv/peers
STORE := .venv-lake/store
WITH_STORE := SPARK_HLL_JARS=$(abspath $(JARS)) SPARK_HLL_STORE=$(abspath $(STORE))
MAIN_TESTS = --numprocesses $(PROCESSES) --dist worksteal --ignore tests/deployment
LAKE35_TESTS := tests/direct/test_random_tables.py tests/lake \
	$(foreach name,adding docs stream two_writers,--ignore tests/lake/test_$(name).py)
PIP := -m pip install --quiet --disable-pip-version-check --no-compile
# Modules are compiled on first use. Unless that is kept, each Spark worker compiles pandas anew.
unexport PYTHONDONTWRITEBYTECODE
# Maven starts once for each jar, which is too short a run for the optimising compiler.
export MAVEN_OPTS ?= -XX:TieredStopAtLevel=1

.PHONY: environments peers store demo test test-slow coverage test-deployment test-connect test-older-client test-oldest test-lake test-lake-connect test-lake35 test-store test-peers test-matrix lint format paper bench

demo: $(DEMO)/.ready
	@$(DEMO)/spark-hll demo $(ARGS)

test: $(NEWEST)/.ready
	$(NEWEST)/pytest $(MAIN_TESTS) -m 'not slow' $(ARGS)

test-slow: $(NEWEST)/.ready
	$(NEWEST)/pytest --ignore tests/deployment -m slow $(ARGS)

# Line coverage of the tests that those two run.
coverage: $(NEWEST)/.ready
	$(NEWEST)/coverage erase
	COVERAGE_FILE=$(abspath .coverage) $(NEWEST)/coverage run -m pytest $(MAIN_TESTS) $(ARGS)
	$(NEWEST)/coverage combine --quiet
	$(NEWEST)/coverage report --show-missing --skip-covered

# Separate, because these need git and a package index, and start a cluster that takes every core.
test-deployment: $(NEWEST)/.ready
	$(NEWEST)/pytest tests/deployment $(ARGS)

test-connect: $(NEWEST)/.ready
	SPARK_HLL_CONNECT=1 $(NEWEST)/pytest $(ARGS)

# As on serverless compute: the oldest client, and the newest server.
test-older-client: $(OLDEST)/.ready $(NEWEST)/.ready
	SPARK_HLL_CONNECT=1 SPARK_HLL_SERVER=$(abspath $(NEWEST)) $(OLDEST)/pytest -m older_client $(ARGS)

test-oldest: $(OLDEST)/.ready
	$(OLDEST)/pytest $(ARGS)

test-lake: $(LAKE)/.ready $(JARS)/.ready
	SPARK_HLL_JARS=$(abspath $(JARS)) $(LAKE)/pytest tests/lake tests/tables $(ARGS)

test-lake-connect: $(LAKE)/.ready $(JARS)/.ready
	SPARK_HLL_CONNECT=1 SPARK_HLL_JARS=$(abspath $(JARS)) $(LAKE)/pytest tests/lake tests/tables -m on_serverless $(ARGS)

# Direct reads on Spark 3.5, whose Delta and Iceberg have other classes and other readers.
test-lake35: $(LAKE35)/.ready $(JARS35)/.ready
	SPARK_HLL_JARS=$(abspath $(JARS35)) $(LAKE35)/pytest $(LAKE35_TESTS) $(ARGS)

# Parquet, Delta and Iceberg on S3. The tests start MinIO on loopback.
test-store: store
	$(WITH_STORE) $(LAKE)/pytest tests/store $(ARGS)
	SPARK_HLL_CONNECT=1 $(WITH_STORE) $(LAKE)/pytest tests/store -m portable

test-peers: peers
	SPARK_HLL_PEERS=$(abspath $(PEERS)) $(NEWEST)/pytest tests/peers $(ARGS)

test-matrix: test test-slow test-deployment test-connect test-older-client test-oldest test-lake test-lake-connect test-lake35 test-store test-peers

lint: $(NEWEST)/.ready
	$(NEWEST)/ruff check .
	$(NEWEST)/ruff format --check .
	$(NEWEST)/mypy
	$(NEWEST)/lint-imports

format: $(NEWEST)/.ready
	$(NEWEST)/ruff format .
	$(NEWEST)/ruff check --fix .

paper: peers
	SPARK_HLL_PEERS=$(abspath $(PEERS)) $(NEWEST)/python -m experiments $(ARGS)

# Delta and Iceberg need older versions of Spark, so their cases run in processes of their own.
bench: $(NEWEST)/.ready store $(LAKE35)/.ready $(JARS35)/.ready
	SPARK_HLL_JARS=$(abspath $(JARS35)) $(LAKE35)/python -m benchmarks $(ARGS)
	SPARK_HLL_JARS=$(abspath $(JARS)) $(LAKE)/python -m benchmarks $(ARGS)
	$(WITH_STORE) $(LAKE)/python -m benchmarks $(ARGS)
	$(NEWEST)/python -m benchmarks $(ARGS)

# All that the test targets need.
environments: peers store $(OLDEST)/.ready $(LAKE35)/.ready $(JARS35)/.ready

# PostgreSQL with hll, and Redis, from apt unless they are there; ZetaSketch and Airlift by Maven.
peers: $(PEERS)/.ready
	@bash requirements/peers-servers.sh

# MinIO, and the jars for S3.
store: $(LAKE)/.ready $(JARS)/.ready $(STORE)/jars/.ready $(STORE)/minio/.ready

$(DEMO)/.ready: pyproject.toml
	@echo "Installing spark-hll and Spark into $(dir $(DEMO)), which takes a few minutes once."
	@$(PYTHON) -m venv $(dir $(DEMO))
	@$(DEMO)/python $(PIP) --editable '.[demo]'
	@touch $@

$(NEWEST)/.ready: pyproject.toml requirements/newest.txt requirements/tests.txt
	$(PYTHON) -m venv $(dir $(NEWEST))
	$(NEWEST)/python $(PIP) --requirement requirements/newest.txt --editable .
	@touch $@

$(OLDEST)/.ready: pyproject.toml requirements/oldest.txt requirements/tests.txt
	$(OLDEST_PYTHON) -m venv $(dir $(OLDEST))
	$(OLDEST)/python $(PIP) --requirement requirements/oldest.txt --editable .
	@touch $@

$(LAKE)/.ready: pyproject.toml requirements/lake.txt requirements/tests.txt
	$(PYTHON) -m venv $(dir $(LAKE))
	$(LAKE)/python $(PIP) --requirement requirements/lake.txt --editable .
	@touch $@

$(LAKE35)/.ready: pyproject.toml requirements/lake35.txt requirements/tests.txt
	$(OLDEST_PYTHON) -m venv $(dir $(LAKE35))
	$(LAKE35)/python $(PIP) --requirement requirements/lake35.txt --editable .
	@touch $@

# Spark's own spark.jars.packages would take minutes to resolve what these few do not need.
define fetch-jars
	@command -v mvn >/dev/null || { echo "The jars of $< come by Maven: install mvn."; exit 1; }
	rm -rf $(@D)
	grep -v '^#' $< | xargs -I % mvn --quiet --batch-mode dependency:copy -Dartifact=% -DoutputDirectory=$(abspath $(@D))
endef

$(JARS)/.ready: requirements/lake-jars.txt
	$(fetch-jars)
	@touch $@

$(JARS35)/.ready: requirements/lake35-jars.txt
	$(fetch-jars)
	@touch $@

$(STORE)/jars/.ready: requirements/store-jars.txt
	$(fetch-jars)
	@touch $@

$(STORE)/minio/.ready:
	@command -v micromamba >/dev/null || { echo "MinIO comes from conda-forge: install micromamba."; exit 1; }
	rm -rf $(@D)
	micromamba create --quiet --yes --prefix $(abspath $(@D)) --channel conda-forge minio-server
	@touch $@

$(PEERS)/.ready: requirements/peers-jars.txt requirements/peers.txt $(NEWEST)/.ready
	$(fetch-jars)
	$(NEWEST)/python $(PIP) --requirement requirements/peers.txt
	@touch $@
