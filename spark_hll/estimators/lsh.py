"""Locality-sensitive hashing (LSH) of registers, for the similarity join in docs/analyses.md.

A *pick* is the first non-zero register in its own random order. Two sketches without zeros agree on
a pick as often as on a register, which `equal_register_bounds` bounds. Any two agree at least as
often as their Jaccard index. A *band* hashes several picks. The *signature* is 512 one-bit picks.
"""

from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spark_hll.core.arrays import Bytes, Floats, Ints, Words
from spark_hll.core.hashing.murmur3 import Seed, hash_words
from spark_hll.estimators.single.formulas import ALPHA

# Sketches are folded to this. A thousand registers are enough to find similar sets, and fill early.
BAND_PRECISION = 10
SIGNATURE_WORDS = 8
RECALL = 0.98

_SIGNATURE_BITS = 64 * SIGNATURE_WORDS
_MAX_BANDS, _MAX_SPARSE_BANDS = 768, 3072
# The share of disjoint pairs of equal size that may match in a band: the target and the limit.
_TARGET_FALSE_RATE, _MAX_FALSE_RATE = 0.001, 0.15

Ranks = NDArray[np.uint16]


@dataclass(frozen=True)
class Banding:
    """Bands of `width` picks: `full` of them for a sketch without zeros, else `sparse`."""

    precision: int
    width: int
    full: int
    sparse: int


def equal_register_bounds(jaccard: ArrayLike) -> tuple[Floats, Floats]:
    """Bound the chance that a register is equal in the sketches of two sets: Ertl, "Outlook".

    The lower bound is for nested sets and the upper for sets of equal size. Both assume that almost
    no register is zero or saturated, because such registers are equal more often.
    """
    distance = 1 - np.asarray(jaccard, float)
    if not np.all((distance >= 0) & (distance <= 1)):
        raise ValueError(f"a Jaccard index lies between 0 and 1, not {jaccard!r}")
    lower = 1 + 2 * ALPHA * np.log(1 - distance / 2)
    upper = 1 + 2 * ALPHA * np.log(1 - distance / 2 + distance**2 / 16)
    return np.maximum(lower, 0), upper


@lru_cache(maxsize=8)
def banding(threshold: float, precision: int) -> Banding:
    """The fewest picks per band that keep false positives low, and enough bands for the recall."""
    precision = min(precision, BAND_PRECISION)
    similar = _rates(float(equal_register_bounds(threshold)[0]), precision)
    disjoint = _rates(float(equal_register_bounds(0)[1]), precision)
    best, false_rate = None, 1.0
    for width in range(1, 17):
        full = _bands_for_recall(similar**width, _MAX_BANDS)
        sparse = _bands_for_recall(_rates(threshold, BAND_PRECISION) ** width, _MAX_SPARSE_BANDS)
        if not full or not sparse or false_rate <= _TARGET_FALSE_RATE:
            break
        best = Banding(precision, width, full, max(full, sparse))
        false_rate = float(np.mean(1 - (1 - disjoint**width) ** full))
    if best is None or false_rate > _MAX_FALSE_RATE:
        at = f" at precision {precision}" if precision < BAND_PRECISION else ""
        raise ValueError(
            f"a threshold of {threshold} is too low{at} to find {RECALL:.0%} of the similar pairs "
            "without checking most others; raise it, or filter the result of hll.overlap"
        )
    return best


def most_differing_bits(threshold: float) -> int:
    """How many signature bits may differ for a pair at the threshold, at 4 standard errors."""
    chance = (1 - threshold) / 2  # Picks that differ still give the same bit half of the time.
    variance = chance * (1 - chance) / _SIGNATURE_BITS + chance * threshold / 2 / 2**BAND_PRECISION
    return int(np.ceil(_SIGNATURE_BITS * (chance + 4 * np.sqrt(variance))))


def fingerprints(registers: Bytes, plan: Banding) -> tuple[Words, Ints]:
    """Each non-empty sketch's signature and bands, concatenated, and the length of each."""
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


def _rates(chance: float, precision: int) -> Floats:
    """Quantiles of the share of equal registers, which varies from pair to pair."""
    normal = np.array([NormalDist().inv_cdf(step / 200) for step in range(1, 200, 2)])
    shares: Floats = chance + normal * np.sqrt(chance * (1 - chance) / 2**precision)
    return shares.clip(0, 1)


def _bands_for_recall(band_chances: Floats, limit: int) -> int:
    """How many bands reach the recall, or 0 if `limit` bands do not."""
    missed = ((1 - band_chances) ** np.arange(limit + 1)[:, None]).mean(axis=1)
    return int(np.argmax(missed <= 1 - RECALL))


def _picks(registers: Bytes, plan: Banding, count: int) -> Words:
    """A hash of the slot and value that each pick takes: (sketches, picks)."""
    orders, ranks = (table[:, :count] for table in _orders(plan))
    filled = np.count_nonzero(registers, axis=1)
    # Walking the order is faster where few registers are zero, and ranking where most are.
    is_crowded = filled > registers.shape[1] // 8
    slots = np.empty((len(registers), count), np.int64)
    slots[is_crowded] = _first_by_walking(registers[is_crowded], orders)
    slots[~is_crowded] = orders[_lowest_ranks(registers[~is_crowded], ranks), np.arange(count)]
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
    """Made by our own hash, so that executors with different numpy versions agree."""
    return hash_words(np.arange(count, dtype=np.uint64), Seed.PLAIN)[0]
