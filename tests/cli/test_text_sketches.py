"""Sketches travel through CSV and JSON as base64 or hex."""

import base64
import csv
import json
from pathlib import Path

import pytest

from tests.support import stored

LARGE = stored(range(5000))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["daily.csv", "daily.jsonl"])
def test_sketches_are_written_as_base64_and_read_back(run, name):
    run(f"sketch visits.csv --key user --by day --by country --output {name}")
    assert run(f"count {name} --by country").rows == [
        [country, *[size] * 3] for country, size in (("DE", "3"), ("FR", "4"), ("IT", "1"))
    ]
    run(f"merge {name} --output all.csv")
    (row,) = csv.DictReader(Path("all.csv").read_text().splitlines())
    assert base64.b64decode(row["sketch"], validate=True) == stored(list("12345"))


def test_every_spelling_of_a_sketch_is_read(run):
    spellings = [LARGE.hex(), f"0x{LARGE.hex().upper()}", f"\\x{LARGE.hex()}", None, ""]
    spellings += [base64.b64encode(LARGE).decode(), base64.encodebytes(LARGE).decode()]
    Path("a.jsonl").write_text("\n".join(json.dumps({"users": text}) for text in spellings))
    run("merge a.jsonl --sketch users --output all.jsonl")
    assert base64.b64decode(json.loads(Path("all.jsonl").read_text())["users"]) == LARGE


@pytest.mark.slow
def test_text_that_is_not_a_sketch_is_refused_and_found(run):
    Path("a.csv").write_text(
        f"name,sketch\nwhole,{LARGE.hex()}\ncut,{LARGE.hex()[:99]}\nwords,hi\n"
    )
    assert "not a valid HLL sketch" in run("count a.csv").refusal
    found = run("inspect a.csv")
    assert found.status == 1
    assert [name for name in ("whole", "cut", "words") if name in found.out] == ["cut", "words"]


def test_the_error_for_events_without_a_key_names_both_flags(run):
    assert "--sketch, or what to count with --key" in run("count visits.csv").refusal


def test_counting_a_sketch_column_gives_a_warning(run):
    run("sketch visits.csv --key user --by day --output daily")
    assert "the command without --key" in run("count daily --key sketch").err
