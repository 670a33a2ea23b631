"""Each command's answer, on sets so small that the estimates are exact."""

import csv
import json
import logging
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_hll as hll


def stored(*values, precision=14):
    return hll.Sketch(precision).update(list(values)).to_bytes()


@pytest.mark.portable
def test_sketch_merge_count(run):
    assert run("sketch visits.csv --key user --by day --by country --output daily").out == ""
    assert run("merge daily --by country --output countries").err == "Wrote countries\n"
    assert {row["country"]: row["sketch"] for row in pq.read_table("countries").to_pylist()} == {
        "DE": stored("1", "2", "3"),
        "FR": stored("2", "3", "4", "5"),
        "IT": stored("3"),
    }
    assert run("count countries").rows == [["5", "5", "5"]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:direct=True has no effect")
def test_the_command_prints_no_log_lines(run, caplog, monkeypatch):
    """Not even in a program that sends our INFO lines to stderr."""
    caplog.set_level(logging.INFO, "spark_hll")
    handlers = [logging.StreamHandler(sys.stderr)]
    monkeypatch.setattr(logging.getLogger("spark_hll"), "handlers", handlers)
    line = "rollup visits.csv --key user --time day --into history"
    assert run(line).err == "Updated 3 days in history\n"
    assert "Merging into history as parquet" in run(f"{line} --verbose").err


def test_a_composite_key_and_a_condition_on_another_column(run):
    counted = run("""count visits.csv --key user --key COUNTRY --where "day < '2024-01-04'" """)
    assert counted.rows == [["6", "6", "6"]]


def test_overlap_prints_pairs_and_draws_them(run):
    pairs = run("overlap visits.csv --key user --label country --plot pairs.png")
    assert [(a, b, float(shared), float(jaccard)) for a, b, shared, *_, jaccard in pairs.rows] == [
        ("DE", "FR", 2, 0.4),
        ("DE", "IT", 1, 0.3333),
        ("FR", "IT", 1, 0.25),
    ]
    assert Path("pairs.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_similar_as_json_lines(run):
    run("similar visits.csv --key user --label country --threshold 0.39 --output pairs.jsonl")
    (pair,) = map(json.loads, Path("pairs.jsonl").read_text().splitlines())
    assert (pair["a"], pair["b"], round(pair["union"])) == ("DE", "FR", 5)


def test_venn_as_csv(run):
    run("venn visits.csv --key user --label country --output regions.csv")
    rows = csv.DictReader(Path("regions.csv").read_text().splitlines())
    sizes = {row["members"]: round(float(row["size"])) for row in rows}
    assert {members: size for members, size in sizes.items() if size} == {
        "DE": 1,
        "FR": 2,
        "DE & FR": 1,
        "DE & FR & IT": 1,
    }


def test_rolling(run):
    windows = run("rolling visits.csv --key user --time day --days 3 --plot line.svg").rows
    counts = {day: estimate for day, estimate, *_ in windows}
    assert [counts[f"2024-01-0{day}"] for day in (1, 2, 4)] == ["3", "4", "4"]
    assert "<svg" in Path("line.svg").read_text()


def test_retention_on_stored_sketches_with_days_as_text(run):
    days = {"day": ["1.1.2024", "2.1.2024"], "users": [stored(1, 2, 3), stored(1, 3, 4)]}
    pq.write_table(pa.table(days), "daily.parquet")
    line = "retention daily.parquet --sketch users --time day --date-format d.M.yyyy --periods 1"
    start, period, size, retained, *_ = run(line).rows[0]
    assert (start, period, float(size), float(retained)) == ("2024-01-01", "1", 3, 2)


def test_inspect_sums_up_and_lists_damaged_rows(run):
    sketches = [stored(1), stored(1, 2), stored(1, precision=10), None, stored(1, 2, 3)[:-2]]
    pq.write_table(pa.table({"id": list("abcde"), "sketch": sketches}), "mixed.parquet")
    inspected = run("inspect mixed.parquet")
    lines = [line.split() for line in inspected.out.splitlines()]
    assert lines[2:6] == [
        ["valid", "10", "1", "12", "1", "1"],
        ["valid", "14", "2", "28", "1", "2"],
        ["damaged", "NULL", "1", "18", "NULL", "NULL"],
        ["null", "NULL", "1", "NULL", "NULL", "NULL"],
    ]
    assert lines[-1][0] == "e"
    assert "damaged sketches: 1" in inspected.refusal
    assert "sketch" in run("count mixed.parquet").refusal


def test_frequency_and_funnel(run):
    days = run("frequency visits.csv --key user --label day --plot days.png").rows
    assert [(row[0], row[1], row[4]) for row in days] == [
        ("1", "3", "5"),
        ("2", "1", "2"),
        ("3", "1", "1"),
    ]
    line = (
        """funnel visits.csv --key user --label country --steps 'FR, DE,"I,T"' --plot steps.png"""
    )
    assert [row[1:3] for row in run(line).rows] == [["FR", "4"], ["DE", "2"], ["I,T", "0"]]
    assert all(Path(name).stat().st_size for name in ("days.png", "steps.png"))
