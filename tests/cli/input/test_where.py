"""--where compares numbers as numbers, codes as text, and times of day as times."""

from pathlib import Path

import pytest

from spark_hll.cli.input.where import filtered

COLUMNS = ["user", "paid", "due", "zip", "id"]
BILLS = [
    ("a", "9", "10", "01234", "9007199254740993"),
    ("b", "100", "20", "1234", "9007199254740992"),
    ("c", "10.5", "10.50", "00000", "1"),
    ("d", None, "-3", "0", "NaN"),
]
CONDITIONS = {
    "paid > due": "b",
    "paid = due": "c",
    "NOT paid <= due": "b",
    "paid > 10": "bc",
    "10 < paid": "bc",
    "due > -3.5 AND due < 1e1": "d",
    "paid BETWEEN 9 AND 11": "ac",
    "paid NOT BETWEEN 9 AND 11": "b",
    "paid BETWEEN due AND 200": "bc",
    "paid IN (9, 100)": "ab",
    "paid NOT IN (9, 10.5)": "b",
    "paid - due > 0": "b",
    "paid * 2 >= 21 OR user = 'd'": "bcd",
    "coalesce(paid, 0) < 10": "ad",
    "CASE WHEN paid > due THEN true ELSE false END": "b",
    "id = 9007199254740993": "a",
    "id > 9007199254740992": "a",
    "zip = '01234'": "a",
    "zip IN ('0', '1234')": "bd",
    "zip < '1'": "acd",
    "zip LIKE '0%' AND length(zip) > 1": "ac",
    "user > 'b'": "cd",
    "user = 'paid > due' -- paid > due": "",
    "`paid` > /* numbers */ `due`": "b",
    "id IN (SELECT string(id) FROM range(2))": "c",
}


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize("ansi", ["true", "false"])
def test_conditions_on_text(spark, session_settings, ansi):
    session_settings("spark.sql.ansi.enabled", ansi)
    bills = spark.createDataFrame(BILLS, ", ".join(f"{name} string" for name in COLUMNS))
    bills = bills.coalesce(1)
    found = {
        condition: "".join(row.user for row in filtered(bills, condition, COLUMNS, {}).collect())
        for condition in CONDITIONS
    }
    assert found == CONDITIONS


def users(outcome):
    return "".join(row[0] for row in outcome.rows)


def test_numbers_in_files(run):
    Path("a.jsonl").write_text(
        '{"u": "a", "paid": 9, "due": 10}\n{"u": "b", "paid": 100, "due": 20}'
    )
    line = "count a.jsonl --key u --by u --where 'paid > due'"
    assert users(run(line)) == "b"
    assert users(run(f"{line} --type paid=string --type due=string")) == "a"


def test_text_beside_a_number_is_refused(run, session_settings):
    session_settings("spark.sql.ansi.enabled", "true")
    Path("a.csv").write_text("u,amount\na,10.5\nb,n/a\n")
    refusal = run("count a.csv --key u --where 'amount > 10'").refusal
    assert "'n/a'" in refusal
    assert "try_cast" in refusal


def test_a_header_is_found_under_any_spelling(run):
    Path("a.csv").write_text("User,Event Type\na,buy\nb,view\n")
    for name in ("event_type", "`Event Type`"):
        assert users(run(f"count a.csv --key user --by user --where \"{name} = 'buy'\"")) == "a"
    quoted = run("""count a.csv --key user --where '"Event Type" = "buy"'""")
    assert "A column is written `Event Type`" in quoted.err


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        pytest.param("at >= '2024-07-02 12:00:00'", "cd", marks=pytest.mark.portable),
        ("at BETWEEN TIMESTAMP '2024-07-02 00:00' AND '2024-07-02 10:00'", "b"),
        ("hour(at) < 12 AND at < '2024-07-03'", "b"),
        ("at = '2024-07-02'", "bc"),
        ("at <= '2024-07-02' AND at > DATE '2024-07-01'", "bc"),
    ],
)
def test_times_of_day_and_whole_days(run, condition, expected):
    times = {"a": "01 23:00", "b": "02 09:00", "c": "02 15:00", "d": "03 01:00"}
    Path("a.csv").write_text("u,at\n" + "".join(f"{u},2024-07-{at}\n" for u, at in times.items()))
    assert users(run(f'count a.csv --key u --by u --time at --where "{condition}"')) == expected


def test_the_time_of_day_as_text_is_refused(run):
    Path("a.csv").write_text("u,at,url\na,2024-07-02 15:00:00,a:80\n")
    line = 'count a.csv --key u --by u --time at --where "{}"'
    for condition in (
        "at LIKE '%15:00%'",
        "substr(at, 12, 2) = '15'",
        "string(at) > '2024-07-02 12:00'",
    ):
        assert "hour(at)" in run(line.format(condition)).refusal
    days = "at LIKE '%-02' AND url = 'a:80' AND substr(at, 1, 10) = '2024-07-02'"
    days += " AND at || ' 12:00' > '2024'"
    assert users(run(line.format(days))) == "a"
