"""Find a column in a file that spells its name otherwise, and spell its text one way."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from spark_hll.cli.errors import CommandError

Columns = dict[str, pa.Array]


class MissingColumn(CommandError):
    """A file lacks a column that was asked for."""

    def __init__(self, column: str, names: Sequence[str], hint: str = "") -> None:
        super().__init__(
            f"there is no column {column!r}; use one of {str(list(names))[:300]}.{hint}"
        )


def plain(name: str) -> str:
    """`User ID`, `user-id` and `user_id` are one name."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).strip().casefold())


def matches(column: str, names: Sequence[str]) -> list[str]:
    """The names that may stand for a column: those spelled just so, if there are any."""
    exact = [name for name in names if name == column]
    return exact or [name for name in names if plain(name) == plain(column)]


def only_match(column: str, names: Sequence[str]) -> str:
    """The one name of a file that stands for a column."""
    if not matches(column, names):
        raise MissingColumn(column, names)
    name, *others = matches(column, names)
    if others:
        raise CommandError(f"{column!r} could be any of {[name, *others]}: rename all but one.")
    return name


def composed(values: pa.Array) -> pa.Array:
    """Spell é as one character, whether it was saved as one or as two."""
    is_foreign = pc.invert(pc.string_is_ascii(values)).fill_null(False)
    foreign = values.filter(is_foreign).to_pylist()
    if not foreign:
        return values
    composed = list(map(partial(unicodedata.normalize, "NFC"), foreign))
    return pc.replace_with_mask(values, is_foreign, pa.array(composed, pa.string()))
