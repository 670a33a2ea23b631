import runpy
from pathlib import Path

import pytest

import spark_hll as hll

NOTEBOOK = Path(__file__).parents[2] / "jobs" / "databricks_notebook.py"


def test_the_notebook_runs_as_a_script_and_agrees_with_exact_answers(spark):
    cells = runpy.run_path(str(NOTEBOOK))
    events = cells["events"].select("channel", "user_id").distinct().toPandas()
    exact = events.groupby("channel")["user_id"].agg(set)
    estimates = {row.channel: row.users for row in cells["users"].collect()}
    assert estimates == pytest.approx(exact.map(len).to_dict(), rel=0.03)
    for week in cells["growth"].collect():
        standard_error = (week.new_upper - week.new_lower) / (2 * 1.96)
        assert week.new == pytest.approx(week.exactly_new, abs=4 * standard_error)


def test_the_notebook_is_in_source_format_and_installs_this_version():
    source = NOTEBOOK.read_text()
    assert source.startswith("# Databricks notebook source\n")
    assert f"spark_hll-{hll.__version__}-py3-none-any.whl" in source
