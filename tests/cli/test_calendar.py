"""Units, running totals, growth, and times as people save them."""

import csv
import json
from pathlib import Path

import pytest

KEYED = "visits.csv --key user --time day"


def write_times(times):
    with Path("a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("id", "at"), *enumerate(times)])


def counts(outcome):
    return [row[:-2] for row in outcome.rows]


@pytest.mark.slow
@pytest.mark.portable
def test_monthly_actives_from_events_and_from_daily_sketches(run):
    run("sketch visits.csv --key user --by day --by country --output daily")
    for source in (KEYED, "daily --time day"):
        assert counts(run(f"count {source} --unit month")) == [["2024-01-01", "5"]]


def test_hours_are_those_of_the_session_zone(run, session_settings):
    session_settings("spark.sql.session.timeZone", "Asia/Kolkata")
    write_times(["2024-01-01T00:20:00Z", "2024-01-01T00:30:00Z", "2024-01-01T01:29:59Z"])
    assert counts(run("count a.csv --key id --time at --unit hour")) == [
        ["2024-01-01 05:00:00", "1"],
        ["2024-01-01 06:00:00", "2"],
    ]


def test_since_keeps_what_the_first_windows_need(run):
    write_times(f"2024-01-{day:02}" for day in range(1, 13))
    found = counts(run("rolling a.csv --key id --time at --days 7 --since 2024-01-10"))
    assert found == [[f"2024-01-{day}", "7"] for day in (10, 11, 12)]


@pytest.mark.slow
def test_cumulative_growth_and_new_cohorts(run):
    filled = counts(run(f"cumulative {KEYED} --reset month --fill --plot so_far.png"))
    assert [count for _, count in filled] == ["3", "4", "4", "5"]
    assert run(f"growth {KEYED} --since 2024-01-03 --plot growth.png").rows == [
        ["2024-01-03", "0", "0", "0", "0", "0", "0", "3"],
        ["2024-01-04", "2", "1", "1", "1", "0", "1", "0"],
    ]
    cohorts = run(f"retention {KEYED} --periods 2 --cohort new").rows
    assert [row[:4] for row in cohorts] == [
        ["2024-01-01", "2", "3", "0"],
        ["2024-01-02", "2", "1", "0"],
    ]
    assert counts(run(f"rolling {KEYED} --periods 2 --unit week")) == [["2024-01-01", "5"]]


@pytest.mark.portable
def test_unambiguous_date_formats_need_no_flag(run):
    days = ["2024/01/02", "2024/1/2", "2024.01.02", "20240102", "20240102.0", "2 Jan 2024"]
    days += [
        "02-JAN-2024",
        "2 January 2024",
        "Jan 2, 2024",
        "January 2nd 2024",
        "Tue, Jan. 2, 2024",
    ]
    times = ["2024/01/02 10:30", "20240102T103000Z", "Tue, 02 Jan 2024 10:30:00 GMT"]
    times += ["Jan 2, 2024, 11:30:00+01:00"]
    write_times([*days, *times, "30 Sept 2024", "1 May 2024"])
    assert counts(run("count a.csv --key id --by at --type at=timestamp")) == [
        ["2024-01-02 00:00:00", str(len(days))],
        ["2024-01-02 10:30:00", str(len(times))],
        ["2024-05-01 00:00:00", "1"],
        ["2024-09-30 00:00:00", "1"],
    ]


@pytest.mark.parametrize("text", ["2 Jan 24", "20241301", "2024/02/30", "2024-01-02 13:30 PM"])
def test_other_date_formats_are_refused(run, text):
    write_times([text])
    assert "--date-format" in run("count a.csv --key id --time at").refusal


@pytest.mark.parametrize(
    "number",
    [
        "1704191400.5",
        pytest.param("1704191400500", marks=pytest.mark.portable),
        "1704191400500000",
        "1704191400500000000",
    ],
)
def test_the_error_for_an_epoch_time_names_the_flag_that_reads_it(run, number):
    write_times([number])
    line = "count a.csv --key id --by at --type at=timestamp"
    flag = run(line).refusal.rpartition("pass ")[2].rstrip(".")
    assert counts(run(f"{line} {flag}")) == [["2024-01-02 10:30:00.5", "1"]]


def test_an_epoch_time_in_the_wrong_unit_is_refused(run):
    write_times(["1704191400500"])
    assert "--epoch milliseconds" in run("count a.csv --key id --time at --epoch seconds").refusal


def test_a_json_file_may_hold_one_array(run):
    Path("a.json").write_text("\n" + json.dumps([{"id": n % 3} for n in range(9)], indent=2))
    assert run("count a.json --key id").rows == [["3", "3", "3"]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("count visits.csv --key user --unit month", "--unit needs --time"),
        (f"rollup {KEYED} --into history --by Day", "its own column 'day'"),
        (f"stream {KEYED} --into a --window '1 day' --checkpoint a/state", "overlaps"),
        (f"rolling {KEYED}", "--days 7, or --periods 3"),
        (f"rolling {KEYED} --days 3 --unit month", "--days 7, or --periods 3"),
        (f"rolling {KEYED} --days 3 --since yesterday", "such as 2024-01-31"),
        (f"cumulative {KEYED} --unit week --reset month", "not made of whole weeks"),
        (f"rollup {KEYED} --into history --window hourly", "such as '15 minutes'"),
    ],
)
def test_mistakes(run, line, message):
    assert message in run(line).refusal


@pytest.mark.slow
def test_stored_sketches_that_do_not_fit_the_question_get_one_warning(run, session_settings):
    assert run(f"rollup {KEYED} --window '1 week' --into weeks").status == 0
    (line,) = run("growth weeks --time day --unit month").err.splitlines()
    assert "starts a week, but the periods are counted in months" in line
    assert run("count weeks --time day --unit week").err == ""
    run("sketch visits.csv --key user --type user=bigint --by day --output numbers")
    (line,) = run("count weeks numbers").err.splitlines()
    assert "number and text" in line
    session_settings("spark.sql.session.timeZone", "America/New_York")
    (line,) = run("count weeks --time window_start --unit week").err.splitlines()
    assert "timeZone to UTC" in line


@pytest.mark.slow
def test_until_and_replace_where(run):
    Path("bots.csv").write_text("day,user\n2024-01-02,bot\n2137-01-01,1\n")
    assert run("rollup visits.csv bots.csv --key user --time day --into h").status == 0
    assert "--until 2024-01-04" in run("retention h --time day --periods 1").err
    assert counts(run("cumulative h --time day --until 2024-01-02"))[-1] == ["2024-01-02", "5"]
    replace = f"rollup {KEYED} --into h --replace-where \"day > '2024-01-01'\""
    assert "rows that do not meet" in run(replace).refusal
    assert "in place of" in run(f"{replace} --where \"day > '2024-01-01'\"").err
    assert [row[1] for row in run("count h --time day").rows] == ["3", "3", "2"]


@pytest.mark.slow
def test_brackets_starts_and_periods_of_the_users_own(run):
    cohorts = run(f"retention {KEYED} --periods 1-3,2+ --plot brackets.png").rows
    assert [(row[0], row[1], row[-4]) for row in cohorts] == [
        ("2024-01-01", "1", "2"),
        ("2024-01-01", "2", "1"),
        ("2024-01-02", "2", "1"),
    ]
    assert counts(run(f"count {KEYED} --unit week --week-start tuesday")) == [
        ["2023-12-26", "3"],
        ["2024-01-02", "4"],
    ]
    own = "cumulative visits.csv --key day --time user --unit period --until 2 --plot own.png"
    assert counts(run(own)) == [["1", "2"], ["2", "2"]]


@pytest.mark.slow
def test_a_table_keeps_the_start_of_its_weeks_and_years(run, session_settings):
    session_settings("spark.sql.session.timeZone", "America/New_York")
    # The clocks change on Sunday, 10 March.
    write_times(["2023-12-31 00:30", "2024-03-09 23:30", "2024-03-10 00:30", "2024-03-16 23:30"])
    rollup = "rollup a.csv --key id --time at --window '1 week' --into weeks"
    assert run(f"{rollup} --week-start sunday").status == run(rollup).status == 0
    assert (
        "--week-start sunday and this run has monday" in run(f"{rollup} --week-start mon").refusal
    )
    weeks = run("count weeks --time window_start --unit week")
    assert counts(weeks) == [["2023-12-31", "1"], ["2024-03-03", "1"], ["2024-03-10", "2"]]
    assert "Warning" not in weeks.err
    run("rollup a.csv --key id --time at --window '1 quarter' --year-start 2 --into quarters")
    years = run("count quarters --time day --unit year")
    assert counts(years) == [["2023-02-01", "1"], ["2024-02-01", "3"]]
