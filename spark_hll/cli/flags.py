"""The flags, and how their values are read. These names are public, and must not change."""

import argparse
import codecs
import csv
import re
from typing import Any

from spark_hll.analysis.units import OWN_PERIODS, UNITS, Starts

TYPES = ("string", "bigint", "double", "date", "timestamp")


def _column_type(text: str) -> tuple[str, str]:
    column, _, name = text.rpartition("=")
    if not column or name.lower() not in TYPES:
        raise argparse.ArgumentTypeError(f"write COLUMN=TYPE, with one of {', '.join(TYPES)}")
    return column, name.lower()


def _zone(text: str) -> tuple[str, str]:
    found = re.fullmatch(r"([A-Z]{2,5})=([\w/:+-]+)", text, re.ASCII)
    if not found:
        raise argparse.ArgumentTypeError("write it as in BST=+01:00 or BST=Europe/London")
    return found[1], found[2]


def _periods(text: str) -> list[int | tuple[int, int | None]]:
    def period(entry: str) -> int | tuple[int, int | None]:
        if bracket := re.fullmatch(r"(\d+)(?:-(\d+)|[+-])", entry.strip()):
            return int(bracket[1]), int(bracket[2]) if bracket[2] else None
        return int(entry)

    try:
        return list(map(period, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(
            "write whole numbers with commas, as in 1,7,28, and brackets as in 8-14,30+"
        ) from None


def _weekday(text: str) -> str | None:
    try:
        return Starts.checked(text, None).week
    except ValueError:
        raise argparse.ArgumentTypeError("give the name of a weekday, such as sunday") from None


def _steps(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True), [])


def _delimiter(text: str) -> str:
    delimiter = text.replace(r"\t", "\t")
    if len(delimiter) != 1:
        raise argparse.ArgumentTypeError(r"give one character, or \t for a tab")
    return delimiter


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is unknown; try cp1252 or utf-16") from None


def _flag(metavar: str | None, description: str, **options: Any) -> dict[str, Any]:
    return {"help": description, **({"metavar": metavar} if metavar else {}), **options}


FLAGS = {
    "--key": _flag("COLUMN", "what to count; repeat it for a composite key", action="append"),
    "--sketch": _flag("COLUMN", "the column of stored sketches (default: sketch)"),
    "--by": _flag("COLUMN", "a column to group by; repeat it for more", action="append"),
    "--label": _flag("COLUMN", "the column that names the sets"),
    "--time": _flag("COLUMN", "the column of dates or timestamps"),
    "--days": _flag("N", "the length of the window in calendar days", type=int),
    "--periods": _flag(
        "N,N",
        "in --unit: the window's length, or retention's offsets, as in 1,8-14,30+",
        type=_periods,
    ),
    "--unit": _flag(
        "UNIT",
        f"of time: {', '.join(UNITS)}, or {OWN_PERIODS} for your own numbers (default: day)",
        choices=(*UNITS, OWN_PERIODS),
    ),
    "--week-start": _flag("DAY", "the first day of a week (default: monday)", type=_weekday),
    "--year-start": _flag(
        "MONTH", "the first month of a year, 1 to 12 (default: 1)", type=int, choices=range(1, 13)
    ),
    "--steps": _flag("A,B", 'the labels in order; put one with a comma in "quotes"', type=_steps),
    "--reset": _flag("UNIT", "restart the count, as for the month to date", choices=UNITS),
    "--since": _flag("DATE", "the first period to show; unlike --where, it uses earlier rows"),
    "--until": _flag("DATE", "the last day of the data; later rows are left out"),
    "--fill": _flag(None, "also give a row to periods without events", action="store_true"),
    "--cohort": _flag(
        None,
        "follow all keys of a period, or only its new ones (default: active)",
        choices=("active", "new"),
    ),
    "--threshold": _flag("JACCARD", "the lowest similarity to report, up to 1", type=float),
    "--precision": _flag("P", "2^P registers per sketch, from 4 to 21 (default: 14)", type=int),
    "--sketch-format": _flag(
        None,
        "the system whose sketches to build, at its default precision (default: datasketches)",
        choices=("datasketches", "bigquery", "postgres", "trino", "redis"),
    ),
    "--confidence": _flag("LEVEL", "of the interval (default: 0.95)", type=float, default=0.95),
    "--window": _flag("DURATION", "keep a sketch for each window, such as '1 hour' or '1 week'"),
    "--watermark": _flag("DURATION", "how late events may be (default: '1 day')", default="1 day"),
    "--checkpoint": _flag("FOLDER", "where the stream records its progress"),
    "--once": _flag(None, "process the available events, then stop", action="store_true"),
    "--output": _flag("PATH", "where to write: a Parquet folder, or a .csv or .jsonl file"),
    "--into": _flag("FOLDER", "the Parquet folder or Delta table of sketches to add to"),
    "--into-table": _flag("NAME", "the Delta or Iceberg table in the catalog to add to"),
    "--replace-where": _flag(
        "SQL", "replace the table's rows that match, as in day = '2024-01-03'"
    ),
    "--using": _flag(
        None,
        "the format of a new table (default: parquet for --into)",
        choices=("delta", "iceberg", "parquet"),
    ),
    "--plot": _flag("FILE", "draw the result as a .png, .svg or .pdf file"),
    "--figures": _flag("FOLDER", "draw the analyses into this folder"),
    "--overwrite": _flag(None, "replace earlier output", action="store_true"),
    "--where": _flag("SQL", "keep only the rows that match this condition"),
    "--format": _flag(
        None,
        "of the input (default: by suffix)",
        choices=("parquet", "delta", "csv", "jsonl", "table"),
    ),
    "--type": _flag(
        "COLUMN=TYPE", f"convert to one of {', '.join(TYPES)}", action="append", type=_column_type
    ),
    "--date-format": _flag("PATTERN", "the format of ambiguous dates, such as d/M/yyyy"),
    "--epoch": _flag(
        None,
        "read numbers as times since 1970, in this unit",
        choices=("seconds", "milliseconds", "microseconds", "nanoseconds"),
    ),
    "--zone": _flag(
        "NAME=ZONE", "what an abbreviation means, as in BST=+01:00", action="append", type=_zone
    ),
    "--encoding": _flag(
        "NAME", "of text without a byte-order mark (default: UTF-8)", type=_encoding
    ),
    "--delimiter": _flag("CHAR", "of CSV fields (default: detect , ; tab or |)", type=_delimiter),
    "--quoting": _flag(
        None,
        'how CSV writes a quote in a field: as "", as \\", or as it is (default: detect)',
        choices=("double", "backslash", "none"),
    ),
    "--null": _flag(
        "TEXT", "what stands for NULL in CSV, or '' for nothing (default: \\N)", action="append"
    ),
    "--verbose": _flag(None, "show Spark's log and full tracebacks", action="store_true"),
}
