"""Random tables from several writers: the command has the exact count, or says why it may not."""

import csv
import random
import re

import pandas as pd
import pytest

from spark_hll.cli.errors import CommandError
from spark_hll.cli.input.text.csv_reader import CsvOptions
from spark_hll.cli.input.text.files import TextFile
from spark_hll.storage.path import Location

PIECES = [*'aab"",;\t|\n\\\\', "é", " ", '","', '\\"', "\r\n"]
NAMES = ["before", "user", "after"]


def random_rows(seed):
    """Few kinds of piece in a table, so that many tables can be read in more than one way."""
    dice = random.Random(seed)
    pieces = ["a", *dice.sample(PIECES, dice.randint(1, 5))]

    def value():
        # The command trims values and has one line ending, and Spark trims any white space.
        text = "".join(dice.choices(pieces, k=dice.randint(1, 4)))
        return text.replace("\r\n", "\n").strip() or "a"

    return [(value(), value(), value()) for _ in range(dice.randint(1, 6))]


def with_python(dialect):
    def write(path, rows):
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, dialect).writerows([NAMES, *rows])

    return write


def with_pandas(path, rows):
    pd.DataFrame(rows, columns=NAMES).to_csv(path, sep=";", index=False)


def outcome(path, rows, **options):
    """Whether the file gave the right keys, or came with a note. Anything else fails."""
    file, notes = TextFile(Location.parse(str(path)), 0, {}, True, None, CsvOptions(**options)), []
    try:
        found = [key for batch in file.batches(["user"], notes.append) for key in batch[0]]
    except CommandError as error:
        pytest.fail(f"{path.read_text()!r} was refused: {error}")
    if notes:
        assert "--quoting" in notes[0]
        assert '"' in path.read_text()
        return "told"
    assert [key.as_py() for key in found] == [row[1] for row in rows], path.read_text()
    return "exact"


@pytest.mark.parametrize(
    "write",
    [*map(with_python, ("excel", "excel-tab", "unix")), with_pandas],
    ids=["excel", "excel-tab", "unix", "pandas"],
)
@pytest.mark.stress
def test_files_of_python_and_pandas(tmp_path, write):
    outcomes = []
    for rows in map(random_rows, range(600)):
        write(path := tmp_path / "a.csv", rows)
        outcomes.append(outcome(path, rows))
        assert outcome(path, rows, quoting="double") == "exact"
    assert outcomes.count("exact") > outcomes.count("told")


def test_files_of_a_database(tmp_path):
    """Tabs, no quoting, and an escape for a tab or a line break, which we keep as text."""
    outcomes, escapes = [], str.maketrans({"\t": r"\t", "\n": r"\n", "\\": "\\\\"})
    for raw in map(random_rows, range(600)):
        rows = [[value.translate(escapes) for value in row] for row in raw]
        (path := tmp_path / "a.tsv").write_text("\n".join(map("\t".join, [NAMES, *rows])), "utf-8")
        outcomes.append(outcome(path, rows))
        assert outcome(path, rows, quoting="none") == "exact"
    assert outcomes.count("exact") > outcomes.count("told")


@pytest.mark.parametrize("delimiter", ",\t", ids=["commas", "tabs"])
@pytest.mark.stress
def test_files_of_spark(spark, tmp_path, delimiter):
    tables = list(map(random_rows, range(300)))
    numbered = [(n, place, *row) for n, rows in enumerate(tables) for place, row in enumerate(rows)]
    df = spark.createDataFrame(numbered, ["table", "place", *NAMES]).coalesce(1)
    writer = df.sortWithinPartitions("table", "place").drop("place").write.partitionBy("table")
    writer.csv(str(tmp_path / "out"), header=True, sep=delimiter)
    outcomes = []
    for number, rows in enumerate(tables):
        (path,) = tmp_path.glob(f"out/table={number}/*.csv")
        outcomes.append(outcome(path, rows))
        assert outcome(path, rows, quoting="backslash") == "exact"
    assert outcomes.count("exact") > outcomes.count("told")


@pytest.mark.portable
def test_the_command_prints_the_notes_of_its_tasks(run, tmp_path):
    (tmp_path / "many").mkdir()
    for number in range(7):
        text = f'user\tquery\n{number}\t"red\n\\N\tsocks\nx\t27"\n'
        (tmp_path / f"many/{number}.tsv").write_text(text)
    told = run("count many --key user")
    assert told.rows[0][0] == "8"
    assert len(re.findall(r"Warning: .*many/\d\.tsv: .* join 2 lines", told.err)) == 5
    assert "2 more files" in told.err
    chosen = run("count many --key user --quoting none --null ''")
    assert (chosen.rows[0][0], chosen.err) == ("9", "")
