"""Registers as a locality-sensitive hash. docs/analyses.md explains the scheme.

A *pick* walks the registers in an order of its own and takes the first that is not zero. Two
full sketches agree on a pick as often as on a register, which the paper bounds; any two agree at
least as often as their Jaccard index. A *band* is a hash of several picks, and the *signature*
has one bit of each of 512.
"""

from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spark_hll.core.arrays import Bytes, Floats, Ints, Words
from spark_hll.core.hashing.murmur3 import Seed, hash_words
from spark_hll.estimators.single.formulas import ALPHA

# Sketches are folded to this: a thousand registers tell similar from not, and fill early.
BAND_PRECISION = 10
SIGNATURE_WORDS = 8
RECALL = 0.98

_SIGNATURE_BITS = 64 * SIGNATURE_WORDS
_MAX_BANDS, _MAX_SPARSE_BANDS = 768, 3072
# The share of unrelated pairs of one size that may meet in a band: the aim, and the most.
_WANTED_FALSE, _MAX_FALSE = 0.001, 0.15

Ranks = NDArray[np.uint16]


@dataclass(frozen=True)
class Banding:
    """Bands of `width` picks: `full` of them for a full sketch, `sparse` for one with zeros."""

    precision: int
    width: int
    full: int
    sparse: int


@lru_cache(maxsize=8)
def banding(threshold: float, precision: int) -> Banding:
    """The narrowest bands that keep unrelated pairs apart, and enough of them for the recall."""
    precision = min(precision, BAND_PRECISION)
    similar = _shares(float(equal_register_bounds(threshold)[0]), precision)
    unrelated = _shares(float(equal_register_bounds(0)[1]), precision)
    best, false = None, 1.0
    for width in range(1, 17):
        full = _bands_for_recall(similar**width, _MAX_BANDS)
        sparse = _bands_for_recall(_shares(threshold, BAND_PRECISION) ** width, _MAX_SPARSE_BANDS)
        if not full or not sparse or false <= _WANTED_FALSE:
            break
        best = Banding(precision, width, full, max(full, sparse))
        false = float(np.mean(1 - (1 - unrelated**width) ** full))
    if best is None or false > _MAX_FALSE:
        at = f" at precision {precision}" if precision < BAND_PRECISION else ""
        raise ValueError(
            f"a threshold of {threshold} is too low{at} to find {RECALL:.0%} of the similar pairs "
            "without checking most others; raise it, or filter the result of hll.overlap"
        )
    return best


def most_differing_bits(threshold: float) -> int:
    """The most signature bits in which a pair at the threshold differs, by 4 standard errors."""
    chance = (1 - threshold) / 2  # Picks that differ still give the same bit half of the time.
    variance = chance * (1 - chance) / _SIGNATURE_BITS + chance * threshold / 2 / 2**BAND_PRECISION
    return int(np.ceil(_SIGNATURE_BITS * (chance + 4 * np.sqrt(variance))))


def fingerprints(registers: Bytes, plan: Banding) -> tuple[Words, Ints]:
    """Each non-empty sketch's signature and then its bands, end to end; and their lengths."""
    full = registers.all(axis=1)
    band_counts = np.where(full, plan.full, plan.sparse)
    words = np.zeros((len(registers), SIGNATURE_WORDS + plan.sparse), np.uint64)
    for rows, bands in ((full, plan.full), (~full, plan.sparse)):
        picks = _picks(registers[rows], plan, _SIGNATURE_BITS + bands * plan.width)
        hashed = picks * (_random_words(picks.shape[1]) | np.uint64(1))
        bits = hashed[:, :_SIGNATURE_BITS].view(np.int64) < 0
        words[rows, :SIGNATURE_WORDS] = np.packbits(bits, axis=1).view(np.uint64)
        banded = hashed[:, _SIGNATURE_BITS:].reshape(-1, bands, plan.width)
        words[rows, SIGNATURE_WORDS : SIGNATURE_WORDS + bands] = banded.sum(axis=2)
    lengths = SIGNATURE_WORDS + band_counts
    return words[np.arange(words.shape[1]) < lengths[:, None]], lengths


def _shares(chance: float, precision: int) -> Floats:
    """Equally likely values of the share of equal registers, which varies from pair to pair."""
    normal = np.array([NormalDist().inv_cdf(step / 200) for step in range(1, 200, 2)])
    shares: Floats = chance + normal * np.sqrt(chance * (1 - chance) / 2**precision)
    return shares.clip(0, 1)


def _bands_for_recall(band_chances: Floats, most: int) -> int:
    """How many bands give the recall, or 0 if `most` do not."""
    missed = ((1 - band_chances) ** np.arange(most + 1)[:, None]).mean(axis=1)
    return int(np.argmax(missed <= 1 - RECALL))


def _picks(registers: Bytes, plan: Banding, count: int) -> Words:
    """A hash of the slot and value that each pick takes: (sketches, picks)."""
    orders, ranks = (table[:, :count] for table in _orders(plan))
    filled = np.count_nonzero(registers, axis=1)
    # Walking is quick where few registers are zero, and ranking where few are not.
    many = filled > registers.shape[1] // 8
    slots = np.empty((len(registers), count), np.int64)
    slots[many] = _first_by_walking(registers[many], orders)
    slots[~many] = orders[_lowest_ranks(registers[~many], ranks), np.arange(count)]
    features = slots << 6 | np.take_along_axis(registers, slots, axis=1)
    return _random_words(registers.shape[1] << 6).take(features)


def _first_by_walking(registers: Bytes, orders: Ranks) -> Ranks:
    slots = np.tile(orders[0], (len(registers), 1))
    rows, picks = np.nonzero(registers[:, orders[0]] == 0)
    for order in orders[1:]:
        if not len(rows):
            break
        slots[rows, picks] = tried = order[picks]
        zero = registers[rows, tried] == 0
        rows, picks = rows[zero], picks[zero]
    return slots


def _lowest_ranks(registers: Bytes, ranks: Ranks) -> Ranks:
    filled = np.count_nonzero(registers, axis=1)
    slots = np.argsort(registers == 0, axis=1, kind="stable")
    lowest = ranks[slots[:, 0]]
    for index in range(1, int(filled.max(initial=0))):
        rows = np.flatnonzero(filled > index)
        lowest[rows] = np.minimum(lowest[rows], ranks[slots[rows, index]])
    return lowest


@lru_cache(maxsize=1)
def _orders(plan: Banding) -> tuple[Ranks, Ranks]:
    """The slot at each step of each pick, and the step at each slot: both (2^p, picks)."""
    size, picks = 1 << plan.precision, _SIGNATURE_BITS + plan.sparse * plan.width
    orders, ranks = np.empty((2, size, picks), np.uint16)
    for start in range(0, picks, 256):
        part = np.arange(start, min(start + 256, picks))
        numbers = (part[:, None] * size + np.arange(size)).view(np.uint64)
        orders[:, part] = np.argsort(hash_words(numbers, Seed.PLAIN)[1], axis=1).T
        ranks[orders[:, part], part] = np.arange(size)[:, None]
    return orders, ranks


@lru_cache(maxsize=4)
def _random_words(count: int) -> Words:
    """From our own hash, because every executor must get the same, whatever its numpy."""
    return hash_words(np.arange(count, dtype=np.uint64), Seed.PLAIN)[0]


def equal_register_bounds(jaccard: ArrayLike) -> tuple[Floats, Floats]:
    """Bound the chance that a register is equal in the sketches of two sets: Ertl, "Outlook".

    The lower bound is for nested sets and the upper for sets of one size. Both assume that next
    to no register is zero or saturated; such registers are equal more often.
    """
    distance = 1 - np.asarray(jaccard, float)
    if not np.all((distance >= 0) & (distance <= 1)):
        raise ValueError(f"a Jaccard index lies between 0 and 1, not {jaccard!r}")
    lower = 1 + 2 * ALPHA * np.log(1 - distance / 2)
    upper = 1 + 2 * ALPHA * np.log(1 - distance / 2 + distance**2 / 16)
    return np.maximum(lower, 0), upper
