import pytest

from tests.tables.places import KINDS, Place


@pytest.fixture(params=KINDS)
def place(request, spark, tmp_path):
    return Place(spark, request.param, tmp_path)
