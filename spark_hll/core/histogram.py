"""How many registers of each sketch hold each value."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_hll.core.arrays import Ints, row_slices

# bincount widens what it counts to 8 bytes, so it gets this much at a time.
_BLOCK_REGISTERS = 1 << 16


def register_counts(registers: NDArray[np.unsignedinteger[Any]], values: int) -> Ints:
    """The multiplicities of 0 to values − 1 in each row, of registers or of codes made of them."""
    rows, width = registers.shape
    counts = np.zeros((rows, values), np.int64)
    for part in row_slices(rows, width, _BLOCK_REGISTERS):
        found = counts[part]
        offsets = np.arange(0, found.size, values, dtype=np.min_scalar_type(found.size))
        for columns in row_slices(width, 1, _BLOCK_REGISTERS):
            cells = registers[part, columns] + offsets[:, None]
            found += np.bincount(cells.ravel(), minlength=found.size).reshape(found.shape)
    return counts
