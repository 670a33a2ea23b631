"""Read CSV as people and spreadsheets save it, in batches of string columns.

pyarrow parses each block of lines that follows RFC 4180. Other blocks go to Python's reader, which
is slower, but allows a space before a quote and notices a quote that is never closed.
"""

import csv
import io
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import chain, islice
from typing import NamedTuple, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spark_hll.cli.errors import CommandError
from spark_hll.cli.input.column_names import MissingColumn, TextColumns, matches, only_match, to_nfc

_BLOCK_CHARACTERS = 1 << 21
_LINES_ABOVE_HEADER = 50
_LONGEST_FIELD = 1 << 26
_DELIMITERS = ",;\t|"
_PADDING = " \t\u00a0\ufeff"


class CsvHeader(NamedTuple):
    names: list[str]
    delimiter: str
    line_number: int


def csv_header(lines: Iterator[str], wanted: Sequence[str], delimiter: str | None) -> CsvHeader:
    """Consume the lines up to and including the header.

    The header has the wanted columns, and more fields than any line above it. So we skip a title,
    and do not mistake a data row that happens to contain a column's name for the header.
    """
    widest: list[str] = []
    for number, line in enumerate(islice(lines, _LINES_ABOVE_HEADER), start=1):
        splits = [CsvHeader(_split(line, mark), mark, number) for mark in delimiter or _DELIMITERS]
        splits.sort(key=lambda split: -_name_count(split.names))
        for split in splits:
            is_wider = _name_count(split.names) > _name_count(widest)
            if is_wider and all(matches(name, split.names) for name in wanted):
                return split
        widest = max(widest, splits[0].names, key=_name_count)
    if not widest:
        raise CommandError("it is empty and has no header: export it again or leave it out.")
    if "\0" in "".join(widest):
        raise CommandError("it is not UTF-8 text: pass --encoding, such as --encoding utf-16-le.")
    missing = [column for column in wanted if not matches(column, widest)] or wanted
    hint = " If that is not the header, pass --delimiter or delete the lines above it."
    raise MissingColumn(missing[0], widest, hint)


def read_csv(text: TextIO, wanted: Sequence[str], delimiter: str | None) -> Iterator[TextColumns]:
    """Batches of the wanted columns, trimmed, with NULL for an empty cell."""
    header, delimiter, lines_read = csv_header(text, wanted, delimiter)
    names = {column: only_match(column, header) for column in wanted}
    rows_read = lines_read
    while block := text.read(_BLOCK_CHARACTERS) + text.readline():
        fields, lines = _parse_with_pyarrow(block, delimiter, len(header)), block.count("\n")
        if fields is None:
            rows, lines = _parse_with_python(block, text, delimiter, lines_read)
            fields = _fields_of(rows, len(header), rows_read)
        lines_read, rows_read = lines_read + lines, rows_read + len(fields[0])
        is_filled = _is_filled(fields)
        cells = {
            column: _trimmed(fields[header.index(name)].filter(is_filled))
            for column, name in names.items()
        }
        yield _without_repeated_header(cells, names)


def _parse_with_pyarrow(block: str, delimiter: str, width: int) -> list[pa.Array] | None:
    """The columns of a block. None if a quote is misplaced or a row has another width."""
    if not delimiter.isascii() or delimiter in ' "':
        return None
    if '"' in block:
        mark = f"\\x{ord(delimiter):02x}"
        field = f'(?:"(?:[^"]|"")*"|[^"\\n{mark}]*)'
        if not pc.match_substring_regex(block, rf"\A{field}(?:[\n{mark}]{field})*\z").as_py():
            return None
    data, names = block.encode(), list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data), column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return [column.combine_chunks() for column in table.columns]


def _parse_with_python(
    block: str, rest: TextIO, delimiter: str, lines_above: int
) -> tuple[list[list[str]], int]:
    """The rows that start in a block, and the number of lines that they take."""
    csv.field_size_limit(_LONGEST_FIELD)
    lines = io.StringIO(block).readlines()
    reader = csv.reader(chain(lines, rest), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = list(iter(lambda: next(reader) if reader.line_num < len(lines) else None, None))
    except csv.Error as error:
        raise CommandError(
            f"line {lines_above + reader.line_num} is not valid CSV ({error}): close every quote, "
            'and write a quote inside a field as "".'
        ) from error
    return rows, reader.line_num


def _fields_of(rows: list[list[str]], width: int, rows_above: int) -> list[pa.Array]:
    """Transpose rows to columns. Refuse a row whose values may be in the wrong columns."""
    widths = np.fromiter(map(len, rows), int, len(rows))
    for index in np.flatnonzero(widths != width):
        row = rows[index]
        if "".join(row if len(row) < width else row[width:]).strip():
            raise CommandError(
                f"row {rows_above + index + 1} has {len(row)} fields and the header has {width} "
                f"({str(row)[:120]}): fix the row, or quote the field that holds the delimiter."
            )
        rows[index] = (row + [""] * width)[:width]
    return [pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)]


def _is_filled(fields: list[pa.Array]) -> pa.Array:
    """Which rows have more than white space. The first column usually decides this."""
    is_filled = pa.repeat(False, len(fields[0]))
    for cells in fields:
        is_filled = pc.or_(is_filled, pc.not_equal(pc.utf8_trim_whitespace(cells), ""))
        if not is_filled.false_count:
            break
    return is_filled


def _split(line: str, delimiter: str) -> list[str]:
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    names = [field.strip(_PADDING) for field in fields]
    while names and not names[-1]:
        names.pop()
    return names


def _name_count(names: list[str]) -> int:
    return sum(map(bool, names))


def _trimmed(cells: pa.Array) -> pa.Array:
    values = pc.utf8_trim(to_nfc(cells), _PADDING)
    return pc.if_else(pc.equal(values, ""), pa.scalar(None, pa.string()), values)


def _without_repeated_header(cells: TextColumns, names: dict[str, str]) -> TextColumns:
    """Concatenated files have a header in the middle, which must not be counted as a key."""
    is_header = reduce(pc.and_, (pc.equal(cells[column], names[column]) for column in cells))
    is_data = pc.invert(is_header.fill_null(False))
    return {column: values.filter(is_data) for column, values in cells.items()}
