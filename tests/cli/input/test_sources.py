"""Every kind of input gives the same sketches, or is refused with the fix."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_hll as hll

IDS = [7, 12, 2**53 + 1]


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


@pytest.mark.parametrize(
    "source",
    [
        pytest.param("'ids [1] é.parquet'", marks=pytest.mark.portable),
        "'ids [1] é.parquet' --where 'id > 0'",
        "ids --format table",
        "ids.csv --type id=bigint",
        pytest.param("ids.jsonl --type id=bigint", marks=pytest.mark.portable),
    ],
)
def test_every_route_gives_the_same_bytes(run, spark, source):
    pq.write_table(pa.table({"id": [*IDS, None]}), "ids [1] é.parquet")
    spark.sql(f"SELECT explode(array({str(IDS)[1:-1]})) AS id").createOrReplaceTempView("ids")
    write("ids.csv", f"id\n007\n12.0\n{IDS[2]}\n")
    write("ids.jsonl", "".join(f'{{"id": {value}}}\n' for value in [*IDS, "null"]))
    assert run(f"sketch {source} --key id --output out").status == 0
    expected = hll.Sketch()
    expected.update(IDS)
    assert pq.read_table("out").to_pylist() == [{"sketch": expected.to_bytes()}]


def test_files_of_a_folder_may_differ_in_layout(run):
    write("log/day=mon/a.csv", "id,site\n007,x\n7,x\n")
    write("log/day=tue/b.csv", "Export\nSite;ID\nx;007\n")
    write("log/_SUCCESS", "")
    counts = run("count log --key id --by day --by site").rows
    assert [row[:3] for row in counts] == [["mon", "x", "2"], ["tue", "x", "1"]]
    write("log/day=wed/c.csv", "visitor,site\n8,x\n")
    assert "c.csv: there is no column 'id'" in run("count log --key id").refusal


@pytest.mark.parametrize("flags", ["", "--format csv"])
def test_a_file_that_is_still_being_copied_is_skipped_as_by_spark(run, spark, flags):
    write("log/a.csv", "id\n1\n2\n")
    write("log/b.csv._COPYING_", "id\n3\n")
    assert spark.read.csv(str(Path("log").resolve()), header=True).count() == 2
    assert run(f"count log --key id {flags}").rows == [["2", "2", "2"]]


def test_a_date_is_that_of_the_instant(run):
    write("a.csv", "id,at\n1,2024-01-01T23:30:00-05:00\n2,2024-01-02\n3,\n")
    counts = run("count a.csv --key id --by at --type at=date").rows
    assert [row[:2] for row in counts] == [["NULL", "1"], ["2024-01-02", "2"]]


@pytest.mark.parametrize(
    ("value", "dtype", "fix"),
    [
        pytest.param("01/02/2024", "date", "--date-format", marks=pytest.mark.portable),
        ("45293", "date", "--date-format"),
        ("1.5", "bigint", "--type"),
    ],
)
def test_a_value_that_does_not_convert_stops_the_count(run, value, dtype, fix):
    write("a.csv", f"id\n{value}\n")
    refusal = run(f"count a.csv --key id --type id={dtype}").refusal
    assert refusal.startswith(f"spark-hll: column 'id' holds '{value}', which is not a {dtype}")
    assert fix in refusal


def test_numbers_are_neither_rounded_nor_turned_into_text(run):
    for folder, values in {"halves": [1.5], "names": ["1.5"]}.items():
        Path(folder).mkdir()
        pq.write_table(pa.table({"id": values}), f"{folder}/a.parquet")
    assert "holds '1.5'" in run("count halves --key id --type id=bigint").refusal
    assert "double in one input and string" in run("count halves names --key id").refusal


def test_parquet_that_spark_would_skip_is_not_silently_left_out(run):
    Path("ids/late").mkdir(parents=True)
    for path in ("ids/a.parquet", "ids/late/b.parquet"):
        pq.write_table(pa.table({"id": IDS}), path)
    assert "would skip ids/late/b.parquet" in run("count ids --key id").refusal
    pq.write_table(pa.table({"id": IDS}), "_ids.parquet")
    assert "hidden: rename it" in run("count _ids.parquet --key id").refusal


@pytest.mark.parametrize("marker", ["_delta_log/0.json", ".hoodie/hoodie.properties"])
@pytest.mark.parametrize("source", ["lake/t", "lake", "lake/t/a.parquet --where 'id > 0'"])
def test_the_files_of_a_managed_table_are_not_counted(run, marker, source):
    write(f"lake/t/{marker}", "")
    pq.write_table(pa.table({"id": IDS}), "lake/t/a.parquet")
    is_read_as_delta = source == "lake/t" and "delta" in marker
    fix = "--packages io.delta" if is_read_as_delta else "--format table"
    assert fix in run(f"count {source} --key id").refusal


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("count nowhere.csv --key user", "nowhere.csv does not exist"),
        ("count empty.jsonl --key user", "empty.jsonl is empty"),
        ("count visits.csv --key usr", "no column 'usr'"),
        ("count visits.csv", "--key"),
        ("count visits.csv --key user --sketch user", "pass only one"),
        ("count visits.csv --precision 12", "--precision needs --key"),
        ("count visits.csv --key user --format delta", "has no _delta_log"),
        ("count visits.csv --key user --precision 30", "21"),
        ("count visits.csv --key user --confidence 95", "confidence"),
        ("count visits.csv --key user --where 'user =='", "PARSE_SYNTAX_ERROR"),
        ("count visits.csv --key user --format parquet", "Parquet"),
        ("count nothing --format table --key user", "TABLE_OR_VIEW_NOT_FOUND"),
    ],
)
def test_a_mistake_gets_one_line(run, line, message):
    write("empty.jsonl", "")
    assert message in run(line).refusal
