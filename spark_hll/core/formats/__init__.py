"""The stored bytes of each system. No other folder knows their offsets.

A format is a module that `registry.FORMATS` lists, with the members of `registry.Format`.
"""

from spark_hll.core.formats.binary_column import SketchError
from spark_hll.core.formats.compatibility import (
    common_scheme_by_group,
    common_scheme_by_row,
    mixed_formats,
)
from spark_hll.core.formats.registry import (
    FORMATS,
    NO_SCHEME,
    Stored,
    check_column_type,
    code_of,
    decode,
    encode,
    scheme_of,
)
