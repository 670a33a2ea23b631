"""Hashes of numbers: those that are equal hash alike, whatever their type. See docs/format.md."""

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Bools, Floats, Ints, Words
from spark_hll.core.arrow_buffers import fixed_values, nulls
from spark_hll.core.hashing.murmur3 import Hashes, Seed, hash_bytes, hash_words

_LOW32, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)
_NAN_BITS = np.uint64(0x7FF8000000000000)
# Decimals of up to this many digits each have a double of their own.
_DOUBLE_DIGITS = 15


def hash_integers(values: Ints) -> Hashes:
    """Hash 64-bit integers, as DataSketches does."""
    return hash_words(values.view(np.uint64), Seed.PLAIN)


def hash_doubles(values: Floats) -> Hashes:
    """Hash whole doubles as the integers that they equal, and the others by their bits."""
    with np.errstate(invalid="ignore"):
        integral = (values == np.rint(values)) & (values >= -(2.0**63)) & (values < 2.0**63)
    hashes = hash_integers(np.where(integral, values, 0).astype(np.int64))
    rest = np.flatnonzero(~integral)
    bits = np.where(np.isnan(values[rest]), _NAN_BITS, values[rest].view(np.uint64))
    hashes[0][rest], hashes[1][rest] = hash_words(bits, Seed.DOUBLE)
    return hashes


def hash_decimals(array: pa.Array) -> Hashes:
    """Hash each decimal128 as the integer or double that it equals, or else by its digits."""
    negative, limbs = _sign_and_magnitude(array)
    exponents = np.full(len(array), -array.type.scale)
    exponents += _divide_out(limbs, 10, at_most=array.type.scale)
    magnitudes = _low_word(limbs)
    integral = (exponents == 0) | ~limbs.any(axis=0)
    integral &= ~limbs[2:].any(axis=0) & (magnitudes < np.uint64(1 << 63) + negative)
    hashes = hash_integers(np.where(negative, -magnitudes, magnitudes).view(np.int64))
    if len(rest := np.flatnonzero(~integral)):
        others = _hash_other_decimals(negative[rest], limbs[:, rest], exponents[rest])
        hashes[0][rest], hashes[1][rest] = others
    return hashes


def _hash_other_decimals(negative: Bools, limbs: Words, exponents: Ints) -> Hashes:
    exponents = exponents + _divide_out(limbs, 10)
    words = [_low_word(limbs), _low_word(limbs[2:]), exponents.view(np.uint64), negative]
    encoded = np.column_stack(words).view(np.uint8)
    offsets = np.arange(len(encoded) + 1) * encoded.shape[1]
    hashes = hash_bytes(encoded.reshape(-1), offsets, Seed.DECIMAL)

    doubles = _exact_doubles(limbs, exponents)
    short = ~limbs[2:].any(axis=0) & (_low_word(limbs) < np.uint64(10**_DOUBLE_DIGITS))
    doubles[short] = _nearest_doubles(_low_word(limbs)[short], exponents[short])
    found = ~np.isnan(doubles)
    hashes[0][found], hashes[1][found] = hash_doubles(np.where(negative, -doubles, doubles)[found])
    return hashes


def _exact_doubles(limbs: Words, exponents: Ints) -> Floats:
    """magnitude · 10^exponent where a double holds it exactly, else NaN."""
    core = limbs.copy()
    twos, fives = exponents + _divide_out(core, 2), exponents + _divide_out(core, 5)
    powers_of_five = np.array([float(5**power) for power in range(24)])  # 5^23 > 2^53
    mantissas = _low_word(core) * powers_of_five[np.clip(fives, 0, 23)]
    exact = (fives >= 0) & ~core[2:].any(axis=0) & (mantissas < 2.0**53)
    return np.where(exact, np.ldexp(mantissas, twos.astype(np.int32)), np.nan)


def _nearest_doubles(digits: Words, exponents: Ints) -> Floats:
    """digits · 10^exponent, correctly rounded: Arrow's parser does that, arithmetic does not."""
    import pyarrow.compute as pc

    texts = [pa.array(part).cast(pa.string()) for part in (digits, exponents)]
    return np.asarray(pc.binary_join_element_wise(*texts, "e").cast(pa.float64()))


def _sign_and_magnitude(array: pa.Array) -> tuple[Bools, Words]:
    """Which are negative, and the magnitudes as (4, n) limbs of 32 bits, the lowest first."""
    words = fixed_values(array, "V16").view(np.uint64).reshape(-1, 2)
    low, high = np.where(nulls(array), np.uint64(0), words.T)
    negative = high.view(np.int64) < 0
    low, high = np.where(negative, -low, low), np.where(negative, ~high + (low == 0), high)
    return negative, np.stack([low & _LOW32, low >> _HALF, high & _LOW32, high >> _HALF])


def _low_word(limbs: Words) -> Words:
    word: Words = limbs[0] | limbs[1] << _HALF
    return word


def _divide_out(limbs: Words, factor: int, at_most: int = 128) -> Ints:
    """Divide each non-zero magnitude by `factor` while that is exact, and count the divisions."""
    times = np.zeros(limbs.shape[1], np.int64)
    active = np.flatnonzero(limbs.any(axis=0))
    for _ in range(at_most):
        if not len(active):
            break
        quotients, remainders = limbs[:, active], np.zeros(len(active), np.uint64)
        for limb in quotients[::-1]:
            limb[:], remainders = np.divmod(remainders << _HALF | limb, np.uint64(factor))
        active = active[remainders == 0]
        limbs[:, active] = quotients[:, remainders == 0]
        times[active] += 1
    return times
