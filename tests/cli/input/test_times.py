"""Times that can be read in one way are read, and the others come with a warning."""

from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest
from pyspark.sql import functions as F

from spark_hll.cli.input.times import TimeOptions, as_timestamp

# Each text, and its time in UTC in July 2024.
TIMES = {
    "2024-07-13 11:30:00 PM": "13 23:30:00",
    "2024-07-13 12:05 am": "13 00:05:00",
    "2024-07-13 12:05:01.25 p.m.": "13 12:05:01.250",
    "Jul 13, 2024, 9:30:00\u202fPM": "13 21:30:00",
    "July 13, 2024 at 9PM": "13 21:00:00",
    "13 Jul 2024 11:30 PM -07:00": "14 06:30:00",
    "13/Jul/2024:23:30:00 -0700": "14 06:30:00",
    "[13/Jul/2024:23:30:00 +0000]": "13 23:30:00",
    "2024-07-13 23:30:00,125": "13 23:30:00.125",
    "2024/07/13 23:30:00": "13 23:30:00",
    "Sat Jul 13 23:30:00 2024": "13 23:30:00",
    "Sat Jul  6 23:30:00 UTC 2024": "06 23:30:00",
    "Sat Jul 13 23:30:00.500000 2024": "13 23:30:00.500",
    "Sat Jul 13 23:30:00 +0200 2024": "13 21:30:00",
    "2024-07-13 23:30:00.123456789 +0200 CEST": "13 21:30:00.123456",
    "Sat Jul 13 2024 23:30:00 GMT+0200 (Central European Summer Time)": "13 21:30:00",
    "2024-07-13T23:30:00+02:00[Europe/Paris]": "13 21:30:00",
    "2024-07-13,  23:30:00": "13 23:30:00",
    "2024-07-13_23:30:00": "13 23:30:00",
    "2024-07-13T23:30Z": "13 23:30:00",
    "20240713T233000+0200": "13 21:30:00",
}
NO_TIMES = ["2024-07-13 13:30 PM", "2024-07-13 0:30 AM", "Jul 13 23:30:00", "07/13/2024 1:30 PM"]


@pytest.mark.portable
def test_clocks_and_logs(spark):
    texts = spark.createDataFrame([(text,) for text in [*TIMES, *NO_TIMES]], "text string")
    time = as_timestamp(F.col("text"), TimeOptions(None, None, {})).cast("timestamp_ntz")
    expected = {text: datetime.fromisoformat(f"2024-07-{at}") for text, at in TIMES.items()}
    assert dict(texts.select("text", time).collect()) == expected | dict.fromkeys(NO_TIMES)


def read(run, file, times, flags=""):
    table = pd.DataFrame({"id": range(len(times)), "at": times})
    getattr(table, f"to_{Path(file).suffix[1:]}")(file, index=False)
    outcome = run(f"count {file} --key id --by at --type at=timestamp {flags}")
    return [row[0] for row in outcome.rows], outcome.err.splitlines()


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize("file", ["a.csv", "a.parquet"])
def test_an_abbreviation_is_warned_of_once_and_can_be_chosen(run, file):
    times = ["2024-07-02 12:00:00 BST", "2024-07-03 12:00:00 BST", "2024-07-04 12:00:00 PST"]
    found, (british, pacific) = read(run, file, times)
    assert found == ["2024-07-02 06:00:00", "2024-07-03 06:00:00", "2024-07-04 19:00:00"]
    assert "BST was read as UTC+06:00" in british
    assert "UTC-08:00 in January and UTC-07:00 in July" in pacific
    assert "--zone PST=" in pacific
    assert read(run, file, times, "--zone BST=Europe/London --zone PST=-08:00") == (
        ["2024-07-02 11:00:00", "2024-07-03 11:00:00", "2024-07-04 20:00:00"],
        [],
    )


@pytest.mark.slow
def test_a_zone_that_spark_lacks_can_be_named(run):
    Path("a.csv").write_text("id,at\n1,2024-07-02 01:00:00 CEST\n")
    line = "count a.csv --key id --time at"
    assert "--zone CEST=" in run(line).refusal
    assert "names no zone" in run(f"{line} --zone CEST=Berlin").refusal
    assert run(f"{line} --zone CEST=+02:00").rows[0][0] == "2024-07-01"


@pytest.mark.slow
@pytest.mark.parametrize("file", ["a.csv", "a.parquet"])
def test_times_in_another_unit_are_warned_of(run, file):
    assert read(run, file, [1717243200000, 0], "--epoch milliseconds")[1] == []
    _, (warning,) = read(run, file, [1717243200000, 1717243200], "--epoch milliseconds")
    assert "look like seconds" in warning
    assert "--epoch seconds" in warning
    assert "leave out --epoch" in read(run, file, [20240601], "--epoch seconds")[1][0]
