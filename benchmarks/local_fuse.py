"""A binary fuse filter (Graf and Lemire) to compare the local table with, in the standard library as the client is.

pyfusefilter's widest fingerprint has 16 bits, which is wrong once in 65,536. This one has 20: once in 1,048,576.
"""

import math
from array import array
from collections.abc import Collection

BITS = 20

_MASK, _FINGERPRINT = (1 << 64) - 1, (1 << BITS) - 1


class Fuse:
    """Of distinct keys below 2^64. A key's three slots, in three segments in a row, xor to its fingerprint."""

    def __init__(self, keys: Collection[int]) -> None:
        self._segment = 1 << int(math.log(len(keys), 3.33) + 2.25)
        room = len(keys) * max(1.125, 0.875 + 0.25 * math.log(1e6, len(keys)))
        self._span = max(math.ceil(room / self._segment) - 2, 1) * self._segment
        self.slots = array("I", [0]) * (self._span + 2 * self._segment)
        self._seed = 0
        while len(peeled := self._peel(keys)) < len(keys):
            self._seed += 1
        for slot, key in reversed(peeled):
            a, b, c, fingerprint = self._place(key)
            self.slots[slot] = fingerprint ^ self.slots[a] ^ self.slots[b] ^ self.slots[c]

    def __contains__(self, key: int) -> bool:
        a, b, c, fingerprint = self._place(key)
        return self.slots[a] ^ self.slots[b] ^ self.slots[c] == fingerprint

    def _place(self, key: int) -> tuple[int, int, int, int]:
        mixed = (key + self._seed) * 0x9E3779B97F4A7C15 & _MASK
        mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93 & _MASK
        segment, first = self._segment, mixed * self._span >> 64
        second = (first + segment) ^ (mixed >> 18 & segment - 1)
        third = (first + 2 * segment) ^ (mixed & segment - 1)
        return first, second, third, (mixed ^ mixed >> 32) & _FINGERPRINT

    def _peel(self, keys: Collection[int]) -> list[tuple[int, int]]:
        """Take away keys that have a slot to themselves, for as long as there are any."""
        counts, xors = [0] * len(self.slots), array("Q", [0]) * len(self.slots)
        for key in keys:
            for slot in self._place(key)[:3]:
                counts[slot] += 1
                xors[slot] ^= key
        alone, peeled = [slot for slot, count in enumerate(counts) if count == 1], []
        while alone:
            if counts[own := alone.pop()]:
                peeled.append((own, key := xors[own]))
                for slot in self._place(key)[:3]:
                    counts[slot] -= 1
                    xors[slot] ^= key
                    if counts[slot] == 1:
                        alone.append(slot)
        return peeled
