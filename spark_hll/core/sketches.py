"""A batch of sketches in memory: what formats, the accumulator and the estimators exchange."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spark_hll.core.arrays import Bools, Bytes, Coupons, Ints
from spark_hll.core.ragged import take_runs
from spark_hll.core.registers import STORED_Q, raise_registers
from spark_hll.core.schemes import Scheme


@dataclass(frozen=True, eq=False)
class Sketches:
    """Sketches of one (p, q), each held as coupons or as registers.

    Attributes
    ----------
    dense : (sketches,)
        Which sketches are held as registers.
    registers : (dense sketches, 2^p)
        Their registers, from 0 to q + 1, in the order of the batch.
    coupon_counts : (sketches,)
        How many coupons each has: 0 if it is dense or empty.
    coupons : (coupon_counts.sum(),)
        Each sketch's coupons in turn, sorted and distinct. Two may share a slot. Of our own
        sketches, only those of q = 62 have coupons.
    foreign
        Their scheme, if it is another system's.
    """

    dense: Bools
    registers: Bytes
    coupon_counts: Ints
    coupons: Coupons = field(repr=False)
    q: int = STORED_Q
    foreign: Scheme | None = None

    @classmethod
    def of(
        cls, scheme: Scheme, dense: Bools, registers: Bytes, counts: Ints, coupons: Coupons
    ) -> Sketches:
        """Sketches of any scheme. A sketch whose registers are all zero counts as empty."""
        if not scheme.is_foreign:
            return cls(dense, registers, counts, coupons)
        if not (filled := registers.any(axis=1)).all():
            dense, registers = dense.copy(), registers[filled]
            dense[dense] = filled
        return cls(dense, registers, counts, coupons, scheme.q, scheme)

    @classmethod
    def of_registers(cls, registers: Bytes, q: int = STORED_Q) -> Sketches:
        """Wrap a matrix of registers (sketches × 2^p)."""
        count = len(registers)
        no_coupons = np.zeros(0, np.uint32)
        return cls(np.ones(count, bool), registers, np.zeros(count, np.int64), no_coupons, q)

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def precision(self) -> int:
        return int(self.registers.shape[1]).bit_length() - 1

    @property
    def scheme(self) -> Scheme:
        return self.foreign or Scheme(self.precision)

    @cached_property
    def coupon_owners(self) -> Ints:
        """The sketch that each coupon belongs to."""
        return np.repeat(np.arange(len(self)), self.coupon_counts)

    def take(self, rows: Ints) -> Sketches:
        """Copy the sketches at `rows`, which may repeat."""
        dense, counts = self.dense[rows], self.coupon_counts[rows]
        register_rows = (np.cumsum(self.dense) - 1)[rows[dense]]
        starts = (np.cumsum(self.coupon_counts) - self.coupon_counts)[rows]
        coupons = take_runs(self.coupons, starts, counts)
        return Sketches(dense, self.registers[register_rows], counts, coupons, self.q, self.foreign)

    def registers_at(self, rows: Ints) -> Bytes:
        """`take(rows).all_registers()`, but without a copy for consecutive dense rows."""
        if len(self.registers) == len(self) and len(rows) and (np.diff(rows) == 1).all():
            return self.registers[rows[0] : rows[-1] + 1]
        return self.take(rows).all_registers()

    def all_registers(self) -> Bytes:
        """The registers of every sketch (sketches × 2^p), coupons included. Do not write to it."""
        if self.dense.all():
            return self.registers
        registers = np.zeros((len(self), 1 << self.precision), np.uint8)
        registers[self.dense] = self.registers
        raise_registers(registers, self.coupon_owners, self.scheme.native_coupons(self.coupons))
        return registers

    def for_estimates(self) -> Sketches:
        """Turn coupons into registers where they are no more exact: estimators count coupons."""
        if self.scheme.collisions:
            return self
        return replace(Sketches.of_registers(self.all_registers(), self.q), foreign=self.foreign)
