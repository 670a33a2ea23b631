"""CSV and JSON Lines as people save them, read as batches of text columns.

Spark's own readers turn bytes that they cannot decode into U+FFFD, which makes different ids
equal, and they match CSV columns by position. These read each file on its own terms, or refuse it.
"""

from __future__ import annotations

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import chain, compress, islice, repeat
from operator import itemgetter
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_hll.cli._errors import CommandError

_BATCH_ROWS = 1 << 14
_LINES_ABOVE_HEADER = 50
_LONGEST_FIELD = 1 << 26
# In characters. An array is read whole, and takes about ten times that in memory.
_LONGEST_ARRAY = 50_000_000
_DELIMITERS = ",;\t|"
_PADDING = " \t\u00a0\ufeff"
_CSV_DIALECT: dict[str, Any] = {"skipinitialspace": True, "strict": True}
# Numbers stay as they were written: a float would round a long id.
_JSON = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)

Columns = dict[str, pa.Array]


class MissingColumn(CommandError):
    """A file lacks a column that was asked for."""

    def __init__(self, column: str, names: Sequence[str], hint: str = "") -> None:
        super().__init__(
            f"there is no column {column!r}; use one of {str(list(names))[:300]}.{hint}"
        )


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
            if _filled(names) > _filled(widest) and all(_matches(name, names) for name in wanted):
                return names, mark, number
        widest = max(widest, splits[0][0], key=_filled)
    if not widest:
        raise CommandError("it is empty, with not even a header: export it again or leave it out.")
    if "\0" in "".join(widest):
        raise CommandError("it is not UTF-8 text: pass --encoding, such as --encoding utf-16-le.")
    missing = [column for column in wanted if not _matches(column, widest)] or wanted
    hint = " If that is not the header, pass --delimiter or delete the lines above it."
    raise MissingColumn(missing[0], widest, hint)


def read_csv(text: TextIO, wanted: Sequence[str], delimiter: str | None) -> Iterator[Columns]:
    """Batches of the wanted columns, trimmed, with NULL for an empty cell."""
    csv.field_size_limit(_LONGEST_FIELD)
    header, delimiter, header_line = csv_header(text, wanted, delimiter)
    names = {column: only_match(column, header) for column in wanted}
    reader = csv.reader(text, delimiter=delimiter, **_CSV_DIALECT)
    first_row = header_line + 1
    try:
        while rows := list(islice(reader, _BATCH_ROWS)):
            records = _records(rows, len(header), first_row)
            first_row += len(rows)
            cells = {
                column: _trimmed(list(map(itemgetter(header.index(name)), records)))
                for column, name in names.items()
            }
            yield _without_repeated_header(cells, names)
    except csv.Error as error:
        raise CommandError(
            f"line {header_line + reader.line_num} is not valid CSV ({error}): close every quote, "
            'and write a quote inside a field as "".'
        ) from error


def json_keys(text: TextIO) -> list[str]:
    """The keys of the first records."""
    return list(dict.fromkeys(chain.from_iterable(next(_json_records(text), []))))


def read_json_lines(text: TextIO, wanted: Sequence[str]) -> Iterator[Columns]:
    """Batches of the wanted keys, with NULL where a record lacks one."""
    seen: dict[str, None] = {}
    for records in _json_records(text):
        keys = dict.fromkeys(chain.from_iterable(records))
        seen |= keys
        yield {column: _json_column(records, column, list(keys)) for column in wanted}
    for column in wanted:
        if seen and not _matches(column, list(seen)):
            raise MissingColumn(column, list(seen))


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


def _records(rows: list[list[str]], width: int, first_row: int) -> list[list[str]]:
    """Drop empty rows, and refuse one whose fields may have slipped into other columns."""
    filled = np.fromiter(map(bool, map(str.strip, map("".join, rows))), bool, len(rows))
    widths = np.fromiter(map(len, rows), int, len(rows))
    for index in np.flatnonzero(filled & (widths != width)):
        row = rows[index]
        if len(row) < width or "".join(row[width:]).strip():
            raise CommandError(
                f"row {first_row + index} has {len(row)} fields and the header has {width} "
                f"({str(row)[:120]}): mend the row, or quote the field that holds the delimiter."
            )
    return list(compress(rows, filled))


def _trimmed(cells: list[str]) -> pa.Array:
    values = pc.utf8_trim(_composed(pa.array(cells, pa.string())), _PADDING)
    return pc.if_else(pc.equal(values, ""), pa.scalar(None, pa.string()), values)


def _without_repeated_header(cells: Columns, names: dict[str, str]) -> Columns:
    """Files that were joined end to end have a header in the middle, which is no user."""
    is_header = reduce(pc.and_, (pc.equal(cells[column], names[column]) for column in cells))
    is_data = pc.invert(is_header.fill_null(False))
    return {column: values.filter(is_data) for column, values in cells.items()}


def _composed(values: pa.Array) -> pa.Array:
    """Spell é as one character, whether it was saved as one or as two."""
    is_foreign = pc.invert(pc.string_is_ascii(values)).fill_null(False)
    foreign = values.filter(is_foreign).to_pylist()
    if not foreign:
        return values
    composed = list(map(partial(unicodedata.normalize, "NFC"), foreign))
    return pc.replace_with_mask(values, is_foreign, pa.array(composed, pa.string()))


def _json_records(text: TextIO) -> Iterator[list[dict[str, Any]]]:
    first_line, start = 1, ""
    while not start.strip() and (more := text.read(1)):
        start += more
    if start.endswith("["):
        records = _json_array(start + text.read(_LONGEST_ARRAY))
        yield from (records[n : n + _BATCH_ROWS] for n in range(0, len(records), _BATCH_ROWS))
        return
    every_line = chain(io.StringIO(start + text.readline()), text)
    while lines := list(islice(every_line, _BATCH_ROWS)):
        filled = list(filter(str.strip, lines))
        try:
            records = _JSON.decode(f"[{','.join(filled)}]")
        except json.JSONDecodeError:
            records = []
        if len(records) != len(filled) or set(map(type, records)) - {dict}:
            _refuse_first_bad_line(lines, first_line)
        first_line += len(lines)
        yield records


def _json_array(text: str) -> list[dict[str, Any]]:
    fix = "write one object a line, as jq -c '.[]' does"
    if len(text) > _LONGEST_ARRAY:
        raise CommandError(f"a JSON array has at most {_LONGEST_ARRAY:,} characters: {fix}.")
    try:
        records: list[dict[str, Any]] = _JSON.decode(text)
    except json.JSONDecodeError as error:
        raise CommandError(
            f"it is not one whole JSON array ({error}): mend it, or {fix}."
        ) from None
    if set(map(type, records)) - {dict}:
        raise CommandError('its array must hold only objects, such as {"user": 7}.')
    return records


def _refuse_first_bad_line(lines: list[str], first_line: int) -> None:
    for number, line in enumerate(lines, start=first_line):
        try:
            is_valid = not line.strip() or isinstance(_JSON.decode(line), dict)
        except json.JSONDecodeError:
            is_valid = False
        if not is_valid:
            raise CommandError(
                f"line {number} is not one JSON object ({line.strip()[:80]!r}): write one object "
                "a line, or one array of objects."
            )


def _json_column(records: list[dict[str, Any]], column: str, keys: list[str]) -> pa.Array:
    if not _matches(column, keys):
        return pa.nulls(len(records), pa.string())
    # Records may spell a key differently, and each must count.
    spellings = sorted((key for key in keys if _plain(key) == _plain(column)), key=column.__ne__)
    try:
        values = [pa.array(list(map(dict.get, records, repeat(key)))) for key in spellings]
        return _composed(pc.coalesce(*(spelling.cast(pa.string()) for spelling in values)))
    except (pa.ArrowException, UnicodeError) as error:
        raise CommandError(
            f"{column!r} must hold text and numbers, or only booleans ({error}): "
            "convert the file to Parquet to use objects and arrays."
        ) from error


def _plain(name: str) -> str:
    """`User ID`, `user-id` and `user_id` are one name."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).strip().casefold())


def _matches(column: str, names: Sequence[str]) -> list[str]:
    exact = [name for name in names if name == column]
    return exact or [name for name in names if _plain(name) == _plain(column)]


def only_match(column: str, names: Sequence[str]) -> str:
    """The one name of a file that stands for a column."""
    if not _matches(column, names):
        raise MissingColumn(column, names)
    name, *others = _matches(column, names)
    if others:
        raise CommandError(f"{column!r} could be any of {[name, *others]}: rename all but one.")
    return name
