import re

import pytest

from experiments.__main__ import main
from experiments.report import PAGE, Report


def test_a_quick_run_writes_a_copy_and_leaves_the_docs(tmp_path):
    before = PAGE.read_bytes()
    main(["--quick", "--only", "planning", "equal_registers", "--output", str(tmp_path)])
    assert PAGE.read_bytes() == before
    assert "| 14 | 0.81% |" in (tmp_path / PAGE.name).read_text(encoding="utf-8")
    assert (tmp_path / "figures" / "accuracy-equal-registers.png").exists()


def test_a_quick_run_refuses_to_write_into_the_docs(capsys):
    with pytest.raises(SystemExit):
        main(["--quick", "--output", str(PAGE.parent)])
    assert "full-size" in capsys.readouterr().err


def test_a_table_replaces_only_its_own_slot(tmp_path):
    page = tmp_path / PAGE.name
    page.write_text("<!-- table: a -->\nold\n<!-- end -->\n<!-- table: b -->\nkept\n<!-- end -->\n")
    Report(tmp_path).table("a", ["x", "y"], [["1", "2"]])
    assert re.findall(r"old|kept|\| 1 \| 2 \|", page.read_text()) == ["| 1 | 2 |", "kept"]
    with pytest.raises(LookupError, match="no place"):
        Report(tmp_path).table("c", ["x"], [])
