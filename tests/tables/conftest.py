import pytest

from tests.tables.places import FORMATS, Place


@pytest.fixture(params=FORMATS)
def place(request, spark, tmp_path):
    return Place(spark, request.param, tmp_path)
