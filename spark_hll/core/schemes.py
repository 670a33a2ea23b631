"""A scheme is what two sketches must share to merge: hash, register rule and parameters.

`Scheme` itself is DataSketches', which is our native format. Other systems have subclasses in
`formats/`. Their coupons are the entries that the system stores for a small set.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from spark_hll.core import registers
from spark_hll.core.arrays import Bools, Bytes, Coupons, Ints
from spark_hll.core.hashing.keys import coupon_blocks

if TYPE_CHECKING:
    from typing_extensions import Self


class Collisions(NamedTuple):
    """The chance that two elements get the same coupon, and whether coupons are equally likely."""

    chance: float
    is_uniform: bool


# Two elements share a slot with chance 2^−26, and a value with chance Σ 4^−k = 1/3.
NATIVE_COLLISIONS = Collisions(1 / (3 << registers.COUPON_PRECISION), is_uniform=False)


@dataclass(frozen=True)
class Scheme:
    """A format at one precision. Each format packs its other parameters into `variant`."""

    precision: int
    variant: int = 0

    name: ClassVar[str] = "datasketches"
    precisions: ClassVar[range] = range(registers.MIN_PRECISION, registers.MAX_STORED_PRECISION + 1)
    default_precision: ClassVar[int] = registers.DEFAULT_PRECISION
    coupon_type: ClassVar[type[np.unsignedinteger[Any]]] = np.uint32

    @classmethod
    def with_defaults(cls, precision: int) -> Self:
        """The scheme at this precision, with the system's defaults for its other parameters."""
        return cls(precision)

    @property
    def is_foreign(self) -> bool:
        return type(self) is not Scheme

    @property
    def q(self) -> int:
        return registers.STORED_Q

    @property
    def coupon_limit(self) -> int:
        """The most coupons that a sketch holds before it turns to registers."""
        return registers.coupon_limit(self.precision)

    @property
    def collisions(self) -> Collisions | None:
        """How coupons collide. None if they hold no more information than the registers."""
        return NATIVE_COLLISIONS

    def at(self, precision: int) -> Self:
        """The scheme of a sketch that is folded down to this precision."""
        return replace(self, precision=precision)

    def common_scheme(self, other: Self) -> Self:
        """The scheme of the union of two non-empty sketches of this format."""
        return self.at(min(self.precision, other.precision))

    def for_key(self, dtypes: Sequence[pa.DataType]) -> Self:
        """The scheme after counting a key of these types. Raises if the format cannot hash it."""
        return self

    def key_coupons(
        self, parts: Sequence[pa.Array], lowest_register: Callable[[], int]
    ) -> Iterator[tuple[slice | Ints, Coupons]]:
        """Blocks of rows, and their coupons. See `coupon_blocks` for `lowest_register`."""
        start = 0
        for coupons in coupon_blocks(parts, lowest_register):
            yield slice(start, start + len(coupons)), coupons
            start += len(coupons)

    def native_coupons(self, coupons: Coupons) -> Coupons:
        """The DataSketches coupons that raise the same registers as these coupons."""
        return coupons

    def coupon_ids(self, coupons: Coupons) -> Coupons:
        """The identity of each coupon. Of the coupons with one id, a sketch keeps the highest."""
        return coupons

    def outgrown(self, counts: Ints, coupons: Callable[[], Coupons]) -> Bools:
        """Which sketches have too many coupons. If a set has, so must every superset of it."""
        return counts > self.coupon_limit

    def folded_registers(self, values: Bytes, source: Self) -> Bytes:
        """Convert registers (sketches × 2^p) from a more precise scheme to this one."""
        return registers.fold(values, self.precision)

    def folded_coupons(self, coupons: Coupons, source: Self) -> Coupons:
        """Convert coupons from a more precise scheme. They may then repeat, and be unsorted."""
        return coupons
