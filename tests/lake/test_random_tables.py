"""Random queries on Delta and Iceberg, against Spark's reader. TABLE_ROUNDS=500 tries more."""

import pytest

from tests.direct.random_schemas import check_random_tables


@pytest.mark.stress
@pytest.mark.parametrize("using", ["delta", "iceberg"])
def test_letter_case_variants_casts_and_nested_schema_changes(spark, tmp_path, using, old_iceberg):
    check_random_tables(spark, using, tmp_path, using == "iceberg" and old_iceberg)
