"""The bytes of each system. Only here are offsets known.

A format is a module that `stored.FORMATS` lists, with the members of `stored.Format`.
"""

from spark_hll.core.formats.spans import SketchError
from spark_hll.core.formats.stored import (
    FORMATS,
    NO_SCHEME,
    Stored,
    check_column_type,
    code_of,
    decode,
    encode,
    scheme_of,
)
from spark_hll.core.formats.unions import meet, meet_groups, mixed_formats

__all__ = [
    "FORMATS",
    "NO_SCHEME",
    "SketchError",
    "Stored",
    "check_column_type",
    "code_of",
    "decode",
    "encode",
    "meet",
    "meet_groups",
    "mixed_formats",
    "scheme_of",
]
