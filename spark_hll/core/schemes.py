"""What two sketches must share to merge: a hash, a way from it to a register, and parameters.

`Scheme` is DataSketches', and so ours. Those of other systems derive from it in `formats/`, and
have coupons of their own: the entries of their small forms.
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
    """The chance that two elements draw one coupon, and whether all coupons are equally likely."""

    chance: float
    is_even: bool


# Two elements share a slot with chance 2^−26, and a value with chance Σ 4^−k = 1/3.
OWN_COLLISIONS = Collisions(1 / (3 << registers.COUPON_PRECISION), is_even=False)


@dataclass(frozen=True)
class Scheme:
    """A format at one precision. `variant` packs its other parameters, as the format sees fit."""

    precision: int
    variant: int = 0

    name: ClassVar[str] = "datasketches"
    precisions: ClassVar[range] = range(registers.MIN_PRECISION, registers.MAX_STORED_PRECISION + 1)
    default_precision: ClassVar[int] = registers.DEFAULT_PRECISION
    coupon_type: ClassVar[type[np.unsignedinteger[Any]]] = np.uint32

    @classmethod
    def usual(cls, precision: int) -> Self:
        """With the other parameters as the system sets them by default."""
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
        """None if its coupons say no more than its registers."""
        return OWN_COLLISIONS

    def at(self, precision: int) -> Self:
        """The scheme that a sketch of this one folds down to."""
        return replace(self, precision=precision)

    def common_scheme(self, other: Self) -> Self:
        """The scheme of the union of two filled sketches of this format."""
        return self.at(min(self.precision, other.precision))

    def for_key(self, kinds: Sequence[pa.DataType]) -> Self:
        """The scheme of a sketch that has counted a key of these types, if it can."""
        return self

    def key_coupons(
        self, parts: Sequence[pa.Array], useless_up_to: Callable[[], int]
    ) -> Iterator[tuple[slice | Ints, Coupons]]:
        """Blocks of rows, and their coupons. See `coupon_blocks` for `useless_up_to`."""
        start = 0
        for coupons in coupon_blocks(parts, useless_up_to):
            yield slice(start, start + len(coupons)), coupons
            start += len(coupons)

    def plain(self, coupons: Coupons) -> Coupons:
        """Coupons of ours that raise the same registers as these."""
        return coupons

    def marks(self, coupons: Coupons) -> Coupons:
        """What tells coupons apart. Of those that share a mark, a sketch keeps the highest."""
        return coupons

    def outgrown(self, counts: Ints, coupons: Callable[[], Coupons]) -> Bools:
        """Which runs of distinct coupons turn to registers. It must hold for supersets too."""
        return counts > self.coupon_limit

    def folded_registers(self, held: Bytes, source: Self) -> Bytes:
        """The registers (sketches × 2^p) of a finer scheme, in this one."""
        return registers.fold(held, self.precision)

    def folded_coupons(self, coupons: Coupons, source: Self) -> Coupons:
        """The coupons of a finer scheme, in this one. They may then repeat, and be out of order."""
        return coupons
