"""A `Sketch` that an earlier release pickled must still open.

golden/pickles.json was written by the release at commit a453429, under numpy 1, because numpy 2 can
read numpy 1's pickles too. Each entry is the sketch of `range(keys)`. Its pickle and its stored
bytes are compressed with zlib and written in base64. Never regenerate the file with newer code.
"""

import base64
import json
import pickle
import zlib
from pathlib import Path

import pytest

from spark_hll import Sketch

GOLDEN = json.loads((Path(__file__).parent / "golden" / "pickles.json").read_text())


def unpacked(text):
    return zlib.decompress(base64.b64decode(text))


@pytest.mark.parametrize("form", ["empty", "coupons", "registers"])
@pytest.mark.parametrize("name", ["datasketches", "bigquery", "postgres", "trino", "redis"])
def test_a_released_pickle_opens_and_can_be_merged_and_updated(name, form):
    released = GOLDEN[f"{name} {form}"]
    precision, keys = released["precision"], released["keys"]
    sketch = pickle.loads(unpacked(released["pickle"]))
    assert (sketch.format, sketch.precision) == (name, precision)
    assert sketch.to_bytes() == unpacked(released["bytes"])
    assert sketch.estimate() == pytest.approx(released["estimate"], rel=1e-12)

    new_keys = range(-keys - 1, 0)
    expected = Sketch(precision, format=name).update(range(-keys - 1, keys)).to_bytes()
    assert expected != sketch.to_bytes()
    assert (sketch | Sketch(precision, format=name).update(new_keys)).to_bytes() == expected
    assert sketch.update(new_keys).to_bytes() == expected
