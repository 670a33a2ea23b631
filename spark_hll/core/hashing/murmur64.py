"""MurmurHash64A (Austin Appleby), and Google's Fingerprint2011 on top of it, over many keys.

The keys are `data[starts[i] : starts[i] + lengths[i]]`. All arithmetic is modulo 2^64.
"""

from collections.abc import Iterator

import numpy as np

from spark_hll.core.arrays import Bytes, Ints, Words
from spark_hll.core.arrow_buffers import unaligned

_K = np.uint64(0xC6A4A7935BD1E995)
_A, _B, _C = np.array([0xA5B85C5E198ED849, 0x8D58AC26AFE12E47, 0xC47B6E9E3A970ED3], np.uint64)
# For each length of a tail, the bytes of the last word that belong to the key.
_TAIL_MASKS = np.array([(1 << 8 * length) - 1 for length in range(8)], np.uint64)
_TAIL_FACTORS = np.array([1, *[_K] * 7], np.uint64)
_CHUNK = 64


def murmur64(data: Bytes, starts: Ints, lengths: Ints, seed: int) -> Words:
    """The MurmurHash64A of each key."""
    return _murmur(_words_at_each_byte(data), starts, lengths, np.uint64(seed))


def fingerprint(data: Bytes, offsets: Ints) -> Words:
    """The Fingerprint2011 of keys that lie end to end. Its core depends on their length."""
    words, starts, lengths = _words_at_each_byte(data), offsets[:-1], np.diff(offsets)
    cores = np.empty(len(starts), np.uint64)
    for core, chosen in (
        (_short_core, lengths <= 32),
        (_medium_core, (lengths > 32) & (lengths <= _CHUNK)),
        (_long_core, lengths > _CHUNK),
    ):
        if chosen.any():
            rows = slice(None) if chosen.all() else np.flatnonzero(chosen)
            cores[rows] = core(words, starts[rows], lengths[rows])
    first = np.where(lengths >= 8, words[starts], _A)
    last = np.where(lengths > 8, words[np.maximum(offsets[1:] - 8, 0)], _A)
    return _finish_fingerprint(cores + last, first)


def fingerprint_words(keys: Words) -> Words:
    """The Fingerprint2011 of each word's 8 little-endian bytes."""
    start = np.uint64(int(_A ^ _B ^ _C) ^ 8 * int(_K) % 2**64)
    return _finish_fingerprint(_avalanche(_absorbed(start, keys)) + _A, keys)


def _words_at_each_byte(data: Bytes) -> Words:
    """The word that starts at each byte. Zeros are appended, so that the last ones are whole."""
    return unaligned(np.concatenate([data, np.zeros(8, np.uint8)]), np.uint64)


def _rounds(counts: Ints) -> Iterator[tuple[slice | Ints, range]]:
    """Yield the keys that still have rounds to do, and the rounds that all of those have."""
    keys, done = np.flatnonzero(counts), 0
    while len(keys):
        shared = int(counts[keys].min())
        yield slice(None) if len(keys) == len(counts) else keys, range(done, shared)
        keys, done = keys[counts[keys] > shared], shared


def _murmur(words: Words, starts: Ints, lengths: Ints, seed: np.uint64) -> Words:
    state = lengths.view(np.uint64) * _K ^ seed
    for keys, rounds in _rounds(lengths >> 3):
        active, first = state[keys], starts[keys]
        for word in rounds:
            active = _absorbed(active, words[first + 8 * word])
        state[keys] = active
    tail_lengths = lengths & 7
    state ^= words[starts + (lengths - tail_lengths)] & _TAIL_MASKS.take(tail_lengths)
    state *= _TAIL_FACTORS.take(tail_lengths)
    return _avalanche(state)


def _absorbed(state: Words | np.uint64, words: Words) -> Words:
    absorbed = _mixed(words * _K)
    absorbed *= _K
    absorbed ^= state
    absorbed *= _K
    return absorbed


def _mixed(words: Words) -> Words:
    mixed = words >> np.uint64(47)
    mixed ^= words
    return mixed


def _avalanche(words: Words) -> Words:
    return _mixed(_mixed(words) * _K)


def _rotr(words: Words, bits: int) -> Words:
    """Rotate right."""
    return words >> np.uint64(bits) | words << np.uint64(64 - bits)


def _hash_pair(high: Words, low: Words) -> Words:
    return _mixed((high ^ _mixed((high ^ low) * _K)) * _K) * _K


def _finish_fingerprint(high: Words, low: Words) -> Words:
    """Fingerprint2011 never gives 0 or 1."""
    hashes = _hash_pair(high, low)
    hashes[hashes < np.uint64(2)] -= np.uint64(2)
    return hashes


def _short_core(words: Words, starts: Ints, lengths: Ints) -> Words:
    return _murmur(words, starts, lengths, _A ^ _B ^ _C)


def _medium_core(words: Words, starts: Ints, lengths: Ints) -> Words:
    """Mix the first four words and the last four, which may overlap, into two words each."""
    head, tail = (_four_words(words, at) for at in (starts, starts + lengths - 32))

    def halved(seed: Words, four: list[Words]) -> tuple[Words, Words]:
        once = seed + four[1]
        twice = once + four[2]
        turns = _rotr(seed + four[3], 52) + _rotr(seed, 37) + _rotr(once, 7)
        return twice + four[3], turns + _rotr(twice, 31)

    head_sum, head_turns = halved(head[0] + (lengths.view(np.uint64) + tail[2]) * _A, head)
    tail_sum, tail_turns = halved(head[2] + tail[0], tail)
    crossed = _mixed((head_sum + tail_turns) * _C + (tail_sum + head_turns) * _A)
    return np.asarray(_mixed(crossed * _A + head_turns) * _C)


def _long_core(words: Words, starts: Ints, lengths: Ints) -> Words:
    """Start seven words of state from the key's last chunk, then mix in the earlier chunks."""
    sizes, ends = lengths.view(np.uint64), starts + lengths
    early, late = _four_words(words, ends - _CHUNK), _four_words(words, ends - 32)
    y = late[2] ^ _B
    v, w = _hash_four(early, sizes, y), _hash_four(late, sizes * _B, _A)
    z = (early[1] ^ _A) + _mixed(v[1]) * _B
    state: Words = np.array([_rotr(z + words[starts], 39) * _B, _rotr(y, 33) * _B, z, *v, *w])
    for keys, rounds in _rounds((lengths - 1) // _CHUNK):
        active, first = list(state[:, keys]), starts[keys]
        for chunk in rounds:
            at = first + _CHUNK * chunk
            active = _with_chunk(active, _four_words(words, at), _four_words(words, at + 32))
        state[:, keys] = active
    x, y, z, v0, v1, w0, w1 = state
    return _hash_pair(_hash_pair(v0, w0) + _mixed(y) * _B + z, _hash_pair(v1, w1) + x)


def _with_chunk(state: list[Words], early: list[Words], late: list[Words]) -> list[Words]:
    x, y, z, v0, v1, w0, w1 = state
    next_z = _rotr(x + y + v0 + early[2], 37) * _B ^ w1
    next_y = _rotr(y + v1 + late[2], 42) * _B ^ v0
    next_x = _rotr(z ^ w0, 33)
    v, w = _hash_four(early, v1 * _B, next_z + w0), _hash_four(late, next_x + w1, next_y)
    return [next_x, next_y, next_z, *v, *w]


def _hash_four(four: list[Words], first: Words, second: Words | np.uint64) -> tuple[Words, Words]:
    """Two words from four, under two seeds."""
    start = first + four[0]
    total = start + four[1] + four[2]
    return total + four[3], _rotr(start + second + four[3], 51) + _rotr(total, 23) + start


def _four_words(words: Words, positions: Ints) -> list[Words]:
    return [words[positions + byte] for byte in range(0, 32, 8)]
