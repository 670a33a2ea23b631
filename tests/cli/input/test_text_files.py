"""Files as people save them give the clean file's values, or a message with cause and fix."""

import gzip
import io
import json
import unicodedata

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spark_hll.cli.errors import CommandError
from spark_hll.cli.input.text import csv_blocks, csv_reader
from spark_hll.cli.input.text.csv_reader import CsvOptions, CsvReader
from spark_hll.cli.input.text.files import TextFile
from spark_hll.storage.path import Location

ROWS = [("007", "Côte d'Ivoire"), ("7", "Korea, South"), (None, "two\nlines"), ("NA", "null")]
CSV = 'user_id,country\n007,Côte d\'Ivoire\n7,"Korea, South"\n,"two\nlines"\nNA,null\n'
JSONL = "".join(
    json.dumps({"user_id": user, "country": country}, ensure_ascii=False) + "\n"
    for user, country in ROWS
)


def delimited(mark):
    return CSV.replace(",", mark).replace(f"Korea{mark}", "Korea,")


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", wanted=("user_id", "country"), encoding=None, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        csv = CsvOptions(**options)
        file = TextFile(Location.parse(str(path)), 0, {}, ".csv" in name, encoding, csv)
        read.notes = []
        batches = list(file.batches(wanted, read.notes.append))
        columns = pa.Table.from_batches(batches).to_pydict().values() if batches else []
        return list(zip(*columns, strict=True))

    return read


@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", CSV), ("a.jsonl", JSONL)], ids=["csv", "json"]
)
class TestEitherFormat:
    @pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
    def test_a_byte_order_mark_names_the_encoding(self, read, name, text, encoding):
        assert read(text.encode(encoding), name) == ROWS

    def test_a_code_page_is_never_guessed(self, read, name, text):
        with pytest.raises(CommandError, match=rf"{name}.*not utf-8.*xf4te.*--encoding"):
            read(text.encode("cp1252"), name)
        assert read(text.encode("cp1252"), name, encoding="cp1252") == ROWS

    @pytest.mark.parametrize("end", ["\r\n", "\r"])
    def test_line_ends(self, read, name, text, end):
        assert read(text.replace("\n", end).removesuffix(end), name) == ROWS

    def test_blank_lines(self, read, name, text):
        assert read("\n" + text.replace("\n", "\n  \n\n", 1) + "\n\n", name) == ROWS

    def test_other_spellings_of_a_name(self, read, name, text):
        assert read(text.replace("user_id", "User ID ", 1), name) == ROWS

    def test_decomposed_accents(self, read, name, text):
        assert read(unicodedata.normalize("NFD", text), name) == ROWS

    def test_gzip(self, read, name, text):
        packed = gzip.compress(text.encode("utf-16"))
        assert read(packed, f"{name}.GZ") == ROWS
        with pytest.raises(CommandError, match="Truncated"):
            read(packed[:-20], f"{name}.gz")

    def test_a_missing_column_is_not_read_as_null(self, read, name, text):
        with pytest.raises(CommandError, match=r"no column 'device'.*'user_id', 'country'"):
            read(text, name, wanted=["device"])

    def test_joined_files_longer_than_a_batch(self, read, name, text):
        assert read(text * 5_000, name) == ROWS * 5_000


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(delimited(";"), id="semicolons"),
        pytest.param(delimited("\t"), id="tabs"),
        pytest.param(delimited(", "), id="spaces after commas"),
        pytest.param("sep=;\n" + delimited(";"), id="Excel's sep line"),
        pytest.param("Visits in January,\n,\n" + CSV, id="title"),
        pytest.param(CSV.replace("007", " 007 "), id="padding"),
        pytest.param(CSV.replace("country", "country,").replace("null", "null,,"), id="end commas"),
        pytest.param(CSV + ",\n,,,\n", id="bare commas"),
    ],
)
def test_csv_layouts(read, text):
    assert read(text) == ROWS


def test_an_unusual_delimiter_needs_its_flag(read):
    with pytest.raises(CommandError, match="--delimiter"):
        read(delimited("~"))
    assert read(delimited("~"), delimiter="~") == ROWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV + "8,Korea, North\n", "row 6 has 3 fields"),
        (CSV + "8\n", "row 6 has 1 fields"),
        (CSV + '8,"Peru\n9,Chile\n', "line 8 is not valid CSV"),
        ("user_id,country,user_id\n1,DE,2\n", "rename all but one"),
        ("name,kind\nuser_id,country\n1,DE\n", "no column 'user_id'"),
        ("user_id,country\n".encode("utf-16-le"), "--encoding"),
        ("", "empty"),
    ],
)
def test_csv_that_could_be_misread_is_refused(read, text, message):
    with pytest.raises(CommandError, match=message):
        read(text)


CELLS = st.sampled_from(
    [
        *("7", "é", "", " ", '"a,b"', '"a\nb"', '"a""b"', '""', ' "a"', 'a"', '"a', "\0"),
        *(r'"a\"b"', r'"a\\"', r'"a\b"', "a\\", r'"\",\""', '"\\"\n\\""'),
    ]
)


@settings(max_examples=1000)
@given(
    st.lists(st.lists(CELLS, min_size=2, max_size=2) | st.lists(CELLS, max_size=3)),
    st.integers(1, 40),
    st.sampled_from(["double", "backslash", "none"]),
)
@pytest.mark.stress
def test_pyarrow_and_python_read_alike_wherever_a_block_ends(lines, block, quoting):
    text = "\n".join(map(",".join, [["a", "b"], *lines]))

    def outcome(block=1 << 21, with_pyarrow=True):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(csv_reader, "_BLOCK_CHARACTERS", block)
            if not with_pyarrow:
                patch.setattr(csv_blocks, "parse_with_pyarrow", lambda *_: None)
            reader = CsvReader(lambda: io.StringIO(text), ["b"], CsvOptions(None, quoting), print)
            try:
                return [value for batch in reader.batches() for value in batch["b"].to_pylist()]
            except CommandError as error:
                return str(error)

    found = outcome(block)
    assert found == outcome(block, with_pyarrow=False)
    # If the text has two faults, the block size decides which is found first.
    assert found == outcome() or (isinstance(found, str) and isinstance(outcome(), str))


def searches(delimiter, terms):
    rows = [(f"u{number}", terms.get(number, "socks")) for number in range(100)]
    return rows, "".join(delimiter.join(row) + "\n" for row in [("user_id", "country"), *rows])


@pytest.mark.parametrize("delimiter", "\t|")
def test_two_stray_quotes_in_a_databases_file_swallow_no_row(read, delimiter):
    rows, text = searches(delimiter, {10: '"red shoes', 70: 'monitor 27"'})
    assert read(text) == rows
    (note,) = read.notes
    assert "a.csv: its quotes were read as text; with --quoting double they would join 60 " in note
    assert (len(read(text, quoting="double")), read.notes) == (40, [])
    assert (read(text, quoting="none"), read.notes) == (rows, [])


def test_two_stray_quotes_between_commas_are_reported(read):
    rows, text = searches(",", {10: '"red shoes', 70: 'monitor 27"'})
    assert len(read(text)) == 40
    (note,) = read.notes
    assert "join 60 lines to the rows above: if they are text, pass --quoting none" in note
    assert read(text, quoting="none") == rows


def test_one_quoting_holds_for_the_whole_file(read, monkeypatch):
    monkeypatch.setattr(csv_reader, "_BLOCK_CHARACTERS", 20)
    rows, text = searches("\t", {1: '"exact"', 90: '"red" shoes', 95: '"open'})
    assert (read(text), read.notes) == (rows, [])
    _, text = searches(",", {1: r'"a\\,b"', 90: r'"say \"hi\""'})
    assert ({row[1] for row in read(text)}, read.notes) == ({"socks", r"a\,b", 'say "hi"'}, [])


def test_a_backslash_that_may_be_an_escape_is_reported_if_it_is_wanted(read):
    text = 'user_id,country\n7,"\\\\host,share"\n'
    assert read(text) == [("7", r"\\host,share")]
    assert "--quoting backslash" in read.notes[0]
    assert (read(text, wanted=["user_id"]), read.notes) == ([("7",)], [])
    assert read(text, quoting="backslash") == [("7", r"\host,share")]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_ordinary_quoting_gets_no_note(read, delimiter):
    text = delimited(delimiter) + f'8{delimiter}"C:\\"\n9{delimiter}"say ""hi"""\n'
    assert (read(text), read.notes) == ([*ROWS, ("8", "C:\\"), ("9", 'say "hi"')], [])


def test_a_row_is_a_header_only_if_it_has_every_name(read):
    text = 'id,user_id\n1,ann\n2,user_id\n\ufeff"ID",user_id\n3,bob\n'
    assert read(text, wanted=["user_id"]) == [("ann",), ("user_id",), ("bob",)]
    assert not read.notes
    assert read("user_id\nann\nuser_id\n", wanted=["user_id"]) == [("ann",)]
    assert "skipped as a header" in read.notes[0]


def test_null_markers(read):
    text = "user_id\tcountry\n\\N\tNA\n"
    assert read(text) == [(None, "NA")]
    assert read(text, nulls=("",)) == [("\\N", "NA")]
    assert read(text, nulls=("NA", "\\N")) == [(None, None)]


def test_half_an_emoji_is_a_key_of_its_own(read):
    text = r"""{"id": "\ude00 kim"} {"id": "\ud83d kim"} {"id": "\ud83d\ude00"} {"id": 7} {}"""
    found = read(text.replace("} ", "}\n"), "a.jsonl", ["id"])
    assert found == [(r"\ude00 kim",), (r"\ud83d kim",), ("😀",), ("7",), (None,)]


def test_json_numbers_keep_every_digit(read):
    text = '{"id": 9007199254740993}\n{"id": 1.5}\n{"id": "7"}\n{}\n'
    assert read(text, "a.jsonl", ["id"]) == [("9007199254740993",), ("1.5",), ("7",), (None,)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"id": 1}\n{"id": 2} {"id": 3}\n', "line 2 is not one JSON object"),
        ('{"id": 1}\n\n{"id": 2', "line 3 is not one JSON object"),
        ('[{"id": 1}, {"id": 2}', "not one whole JSON array"),
        ('[{"id": 1}]\n[{"id": 2}]', "jq -c"),
        ("[1, 2]", "only objects"),
        ('{"id": {"inner": 1}}', "Parquet"),
    ],
)
def test_json_that_could_be_misread_is_refused(read, text, message):
    with pytest.raises(CommandError, match=message):
        read(text, "a.jsonl", ["id"])
