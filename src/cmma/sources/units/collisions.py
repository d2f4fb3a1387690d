"""Finding repeated values among many 64-bit hashes, in linear time and little memory."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]
_CHUNK = 1 << 15
_FEW = 2_000


def repeated_hashes(hashes: Hashes) -> Hashes:
    """The values that occur more than once.

    Each hash claims a slot of a table by some of its bits, and one claimant of each slot wins. Equal hashes
    claim the same slot, so either a loser equals its winner, or all of them lose and meet again in the next
    round, on other bits. At most a third go on each time. It is several times faster than sorting.
    """
    found = []
    for shift in (0, 16, 32):
        if len(hashes) < _FEW:
            break
        # A sparser table has fewer losers, as long as it fits the processor's cache, or memory.
        spare_bits = (len(hashes) < 1 << 19) + (len(hashes) < 1 << 24)
        table = np.empty(1 << (len(hashes).bit_length() + spare_bits), dtype=np.uint32)
        for _, slots, places in _claims(hashes, shift, len(table)):
            table[slots] = places
        losers = []
        for chunk, slots, places in _claims(hashes, shift, len(table)):
            winners = table.take(slots, mode="wrap")  # faster than checking bounds
            lost = np.flatnonzero(winners != places)
            own = chunk.take(lost, mode="wrap")
            equal = own == hashes.take(winners.take(lost, mode="wrap"), mode="wrap")
            found.append(own[equal])
            losers.append(own[~equal])
        hashes = np.concatenate(losers)
    rest = np.sort(hashes)
    return np.unique(np.concatenate([*found, rest[1:][rest[1:] == rest[:-1]]]))


def _claims(hashes: Hashes, shift: int, size: int) -> Iterator[tuple[Hashes, NDArray[np.int64], NDArray[np.uint32]]]:
    """Chunks of the hashes, with their slots and their places among all."""
    for start in range(0, len(hashes), _CHUNK):
        chunk = hashes[start : start + _CHUNK]
        bits = chunk.view(np.int64) >> shift if shift else chunk.view(np.int64)
        yield chunk, bits & (size - 1), np.arange(start, start + len(chunk), dtype=np.uint32)
