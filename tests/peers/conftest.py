"""The real systems. `make test-peers` installs them, and runs these."""

import pytest

from experiments import peers


@pytest.fixture(scope="session")
def systems():
    with peers.running() as found:
        yield found


@pytest.fixture(params=["bigquery", "postgres", "trino", "redis"])
def name(request):
    return request.param


@pytest.fixture
def system(systems, name):
    return systems[name]
