"""Output replaces nothing without --overwrite, and data is never run as code."""

import csv
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from spark_hll.cli.console import table


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_an_output_is_replaced_only_when_asked_and_only_by_a_whole_result(run):
    run("sketch visits.csv --key user --by country --output out")
    Path("broken.csv").write_text("user,country\n1,DE\n2\n")
    before = contents()
    assert "--overwrite" in run("sketch visits.csv --key user --output out").refusal
    assert "row 3" in run("sketch broken.csv --key user --output out --overwrite").refusal
    assert contents() == before

    run("sketch visits.csv --key user --output out --overwrite")
    assert pq.read_table("out").num_rows == 1
    assert sorted(map(str, Path().iterdir())) == ["broken.csv", "out", "visits.csv"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("count visits.csv --key user --output visits.csv --overwrite", "overlaps the input"),
        ("count link.csv --key user --output visits.csv --overwrite", "overlaps the input"),
        ("count daily --output daily/counts.csv", "overlaps the input"),
        ("merge daily --output daily --overwrite", "overlaps the input"),
        ("merge daily/part-0.parquet --output daily --overwrite", "overlaps the input"),
        ("merge saved --format table --output daily --overwrite", "overlaps the input"),
        ("rollup daily --key id --time day --into daily", "overlaps the input"),
        ("merge daily --output work --overwrite", "leaves it alone"),
        ("overlap daily --label id --plot work/old.png", "--overwrite"),
        ("merge daily --output sketches.xlsx", ".parquet"),
    ],
)
def test_nothing_stored_is_lost(run, spark, line, message):
    Path("link.csv").symlink_to("visits.csv")
    for folder in ("work", "daily"):
        Path(folder).mkdir()
    Path("work/old.png").write_text("a picture")
    pq.write_table(pa.table({"id": [1], "sketch": [b""]}), "daily/part-0.parquet")
    if "saved" in line:
        spark.read.parquet(str(Path("daily").resolve())).createOrReplaceTempView("saved")
    before = contents()
    assert message in run(line).refusal
    assert contents() == before


def test_a_long_result_is_cut_with_a_note(run):
    Path("a.csv").write_text("\n".join(["id", *map(str, range(1_001))]))
    counted = run("count a.csv --key id --by id")
    assert len(counted.rows) == 1_000
    assert "first 1,000 rows" in counted.err


def test_values_in_csv_cannot_run_as_formulas(run):
    labels = ["=1+1", "+1", "-1", "@SUM(A1)", 'say "hi", twice']
    with Path("a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("id", "=label", "n"), *((1, label, -5) for label in labels)])
    run("count a.csv --key id --by =label --by n --type n=bigint --output counts.csv")
    assert [row[:2] for row in csv.reader(Path("counts.csv").read_text().splitlines())] == [
        ["'=label", "n"],
        ["'+1", "-5"],
        ["'-1", "-5"],
        ["'=1+1", "-5"],
        ["'@SUM(A1)", "-5"],
        ['say "hi", twice', "-5"],
    ]


def test_printed_values_have_no_control_characters_and_line_up():
    assert table(["label", "n"], [["\x1b[2J\n", 1234], ["\u202e東京", None]]) == [
        r"label           n",
        r"----------  -----",
        r"\x1b[2J\n   1,234",
        r"\u202e東京   NULL",
    ]
