"""CSV as people save it, as batches of text columns.

pyarrow parses each block of lines that keeps to RFC 4180. The others go to Python's reader, which
is slower, but allows a space before a quote, and notices a quote that is never closed.
"""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import chain, islice
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from spark_hll.cli.errors import CommandError
from spark_hll.cli.input.column_names import Columns, MissingColumn, composed, matches, only_match

_BLOCK_CHARACTERS = 1 << 21
_LINES_ABOVE_HEADER = 50
_LONGEST_FIELD = 1 << 26
_DELIMITERS = ",;\t|"
_PADDING = " \t\u00a0\ufeff"


def csv_header(
    lines: Iterator[str], wanted: Sequence[str], delimiter: str | None
) -> tuple[list[str], str, int]:
    """Consume lines up to the header, and return its names, delimiter and line number.

    The header names the wanted columns and has more fields than any line above it. So a title is
    passed over, and a row of data that happens to hold a column's name is not taken for it.
    """
    widest: list[str] = []
    for number, line in enumerate(islice(lines, _LINES_ABOVE_HEADER), start=1):
        splits = [(_split(line, mark), mark) for mark in delimiter or _DELIMITERS]
        splits.sort(key=lambda split: -_filled(split[0]))
        for names, mark in splits:
            if _filled(names) > _filled(widest) and all(matches(name, names) for name in wanted):
                return names, mark, number
        widest = max(widest, splits[0][0], key=_filled)
    if not widest:
        raise CommandError("it is empty, with not even a header: export it again or leave it out.")
    if "\0" in "".join(widest):
        raise CommandError("it is not UTF-8 text: pass --encoding, such as --encoding utf-16-le.")
    missing = [column for column in wanted if not matches(column, widest)] or wanted
    hint = " If that is not the header, pass --delimiter or delete the lines above it."
    raise MissingColumn(missing[0], widest, hint)


def read_csv(text: TextIO, wanted: Sequence[str], delimiter: str | None) -> Iterator[Columns]:
    """Batches of the wanted columns, trimmed, with NULL for an empty cell."""
    header, delimiter, lines_read = csv_header(text, wanted, delimiter)
    names = {column: only_match(column, header) for column in wanted}
    rows_read = lines_read
    while block := text.read(_BLOCK_CHARACTERS) + text.readline():
        fields, lines = _parse_regular(block, delimiter, len(header)), block.count("\n")
        if fields is None:
            rows, lines = _parse_any(block, text, delimiter, lines_read)
            fields = _fields_of(rows, len(header), rows_read)
        lines_read, rows_read = lines_read + lines, rows_read + len(fields[0])
        is_filled = _is_filled(fields)
        cells = {
            column: _trimmed(fields[header.index(name)].filter(is_filled))
            for column, name in names.items()
        }
        yield _without_repeated_header(cells, names)


def _parse_regular(block: str, delimiter: str, width: int) -> list[pa.Array] | None:
    """The columns of a block, unless a quote is out of place or a row has another width."""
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


def _parse_any(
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
    """The columns of rows. Refuse a row whose fields may have slipped into other columns."""
    widths = np.fromiter(map(len, rows), int, len(rows))
    for index in np.flatnonzero(widths != width):
        row = rows[index]
        if "".join(row if len(row) < width else row[width:]).strip():
            raise CommandError(
                f"row {rows_above + index + 1} has {len(row)} fields and the header has {width} "
                f"({str(row)[:120]}): mend the row, or quote the field that holds the delimiter."
            )
        rows[index] = (row + [""] * width)[:width]
    return [pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)]


def _is_filled(fields: list[pa.Array]) -> pa.Array:
    """Which rows have more than white space. As a rule, the first column settles it."""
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


def _filled(names: list[str]) -> int:
    return sum(map(bool, names))


def _trimmed(cells: pa.Array) -> pa.Array:
    values = pc.utf8_trim(composed(cells), _PADDING)
    return pc.if_else(pc.equal(values, ""), pa.scalar(None, pa.string()), values)


def _without_repeated_header(cells: Columns, names: dict[str, str]) -> Columns:
    """Files that were joined end to end have a header in the middle, which is no user."""
    is_header = reduce(pc.and_, (pc.equal(cells[column], names[column]) for column in cells))
    is_data = pc.invert(is_header.fill_null(False))
    return {column: values.filter(is_data) for column, values in cells.items()}
