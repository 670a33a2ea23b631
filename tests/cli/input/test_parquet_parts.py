"""Parts whose types pandas chose one by one give the result of a single clean file."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

DAYS = ["2024-01-01", "2024-01-01", "2024-01-02"]


def save(*parts):
    for number, part in enumerate(parts):
        Path(f"parts/n={number}").mkdir(parents=True)
        pd.DataFrame(part).to_parquet(f"parts/n={number}/a.parquet")


def counts(outcome):
    return [row[:-2] for row in outcome.rows]


@pytest.mark.slow
@pytest.mark.portable
def test_unused_columns_may_differ(run):
    save(
        {
            "user": ["a", "b"],
            "day": DAYS[:2],
            "promo": ["x", None],
            "price": [1, 2],
            "odd": ["x", "y"],
        },
        {"user": ["c"], "day": DAYS[2:], "promo": [None], "price": [1.5], "odd": [[1]]},
    )
    assert counts(run("count parts --key user --time day")) == [[DAYS[0], "2"], [DAYS[2], "1"]]
    assert counts(run("count parts --key user --by promo --by n")) == [
        ["NULL", "0", "1"],
        ["NULL", "1", "1"],
        ["x", "0", "1"],
    ]
    assert counts(run("count parts --key user --where 'price > 1'")) == [["2"]]
    assert "no column 'usr'" in run("count parts --key usr --time day").refusal


def test_a_column_that_is_all_null_fits_any_type(run):
    save({"user": [None, None]}, {"user": ["a", "b", "c"]}, {"user": [np.nan]})
    assert counts(run("count parts --key user")) == [["3"]]


@pytest.mark.slow
def test_whole_numbers_beside_floats(run):
    big = 2**53
    save(
        {"user": [big, big + 1, 7], "shop": [1, 1, 2], "price": [1, 1, 2]},
        {"user": [7, None, 8], "shop": [2, None, 2], "price": [2, 2, 2.5]},
    )
    assert counts(run("count parts --key user --by shop")) == [
        ["NULL", "0"],
        ["1", "2"],
        ["2", "2"],
    ]
    assert [row[1] for row in run("count parts --key user --by price").rows] == ["2", "1", "1"]


def test_decimals_of_several_scales(run):
    save({"price": [Decimal("1.5")]}, {"price": [Decimal("1.50"), Decimal("10.25")]})
    assert [row[1] for row in run("count parts --key price --by price").rows] == ["1", "1"]


@pytest.mark.slow
def test_text_beside_numbers_is_refused_with_the_fix(run):
    save({"user": [1, 2], "day": DAYS[:2]}, {"user": ["2", "3"], "day": DAYS[1:]})
    line = "count parts --key user --time day"
    assert "--type user=bigint" in run(line).refusal
    assert counts(run(f"{line} --type user=bigint")) == [[DAYS[0], "2"], [DAYS[2], "1"]]


@pytest.mark.slow
@pytest.mark.parametrize("zone", [pytest.param(None, marks=pytest.mark.portable), "UTC"])
def test_nanoseconds(run, session_settings, zone):
    session_settings("spark.sql.session.timeZone", "Asia/Tokyo")
    times = np.array(["1969-12-31T23:59:59.999999999", "2024-07-01T23:59:59.999999999"], "M8[ns]")
    Path("parts").mkdir()
    at = pa.array(times).cast(pa.timestamp("ns", zone))
    pq.write_table(pa.table({"user": [1, 2], "at": at}), "parts/a.parquet", version="2.6")
    days = ["1970-01-01", "2024-07-02"] if zone else ["1969-12-31", "2024-07-01"]
    assert counts(run("count parts --key user --by at --type at=date")) == [[d, "1"] for d in days]
    assert counts(run("count parts --key user")) == [["2"]]
    assert "has nanoseconds" in run("count parts --key at").refusal
    flags = "--window '1 day' --into daily --checkpoint state --once"
    streamed = run(f"stream parts --key user --time at {flags}")
    stored = sorted(path.name.removeprefix("day=") for path in Path("daily").glob("day=*"))
    # Spark's watermark starts at 1970.
    assert (stored, "Left out 1 " in streamed.err) == ((days, False) if zone else (days[1:], True))
