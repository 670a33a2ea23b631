"""Our vectorised hash against the C implementation in mmh3."""

import tracemalloc

import mmh3
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_hll.core.hashing.murmur3 import Seed, hash_bytes, hash_words, preimages
from spark_hll.core.registers import coupons_of_hashes


def ours(keys, seed=Seed.PLAIN):
    data = np.frombuffer(b"".join(keys), np.uint8)
    h1, h2 = hash_bytes(data, np.cumsum([0, *map(len, keys)]), seed)
    return list(zip(h1.tolist(), h2.tolist(), strict=True))


def theirs(keys, seed=Seed.PLAIN):
    return [mmh3.hash64(key, int(seed), signed=False) for key in keys]


@given(st.lists(st.binary(max_size=80), max_size=100), st.sampled_from(Seed))
def test_any_bytes(keys, seed):
    assert ours(keys, seed) == theirs(keys, seed)


@given(st.lists(st.tuples(*[st.integers(0, 2**64 - 1)] * 2), min_size=1), st.sampled_from(Seed))
def test_every_hash_has_sixteen_bytes_that_give_it(hashes, seed):
    words = preimages(*np.array(hashes, np.uint64).T, seed)
    assert theirs([row.tobytes() for row in words], seed) == hashes


@pytest.mark.parametrize("lengths", [range(400), [36] * 100, [16] * 50 + [0, 300_001] + [64] * 50])
def test_batches_of_mixed_lengths(lengths):
    rng = np.random.default_rng(0)
    keys = [rng.bytes(length) for length in lengths]
    assert ours(keys) == theirs(keys)


def test_batches_of_one_length():
    rng = np.random.default_rng(0)
    for length in range(50):
        keys = [rng.bytes(length) for _ in range(40)]
        assert ours(keys, Seed.STRUCT) == theirs(keys, Seed.STRUCT)


@given(st.lists(st.integers(0, 2**64 - 1)))
def test_words_hash_as_their_bytes(words):
    h1, h2 = hash_words(np.array(words, np.uint64), Seed.PLAIN)
    expected = theirs([word.to_bytes(8, "little") for word in words])
    assert list(zip(h1.tolist(), h2.tolist(), strict=True)) == expected


def test_one_huge_key_does_not_bloat_its_batch():
    offsets = np.append(np.arange(0, 20_001, 8), 1_000_000)
    data = np.ones(offsets[-1], np.uint8)
    tracemalloc.start()
    hash_bytes(data, offsets, Seed.PLAIN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * data.nbytes


def test_register_value_for_every_run_of_bits():
    words = [0] + [(1 << top) - (1 << low) for top in range(1, 65) for low in range(top)]
    coupons = coupons_of_hashes(np.zeros(len(words), np.uint64), np.array(words, np.uint64))
    assert (coupons >> 26).tolist() == [min(64 - word.bit_length(), 62) + 1 for word in words]
