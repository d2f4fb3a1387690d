"""Finding repeated values among many 64-bit hashes, in linear time and little memory."""

import numpy as np
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]
_CHUNK = 1 << 15
_FEW = 10_000


def repeated_hashes(hashes: Hashes) -> Hashes:
    """The values that occur more than once.

    Each hash claims a slot of a table by some of its bits, and one claimant of each slot wins. Equal hashes
    claim the same slot, so either a loser equals its winner, or all of them lose and meet again in the next
    round, on other bits. About a fifth go on each time. It is several times faster than sorting.
    """
    found = []
    for shift in (0, 16, 32):
        if len(hashes) < _FEW:
            break
        slots = np.empty(1 << (len(hashes).bit_length() + (len(hashes) < 1 << 24)), dtype=np.uint32)
        chunks = [(start, hashes[start : start + _CHUNK]) for start in range(0, len(hashes), _CHUNK)]
        for start, chunk in chunks:
            slots[_slot(chunk, shift, len(slots))] = np.arange(start, start + len(chunk), dtype=np.uint32)
        losers = []
        for start, chunk in chunks:
            winners = slots.take(_slot(chunk, shift, len(slots)))
            lost = np.flatnonzero(winners != np.arange(start, start + len(chunk), dtype=np.uint32))
            own = chunk.take(lost)
            equal = own == hashes.take(winners.take(lost))
            found.append(own[equal])
            losers.append(own[~equal])
        hashes = np.concatenate(losers)
    rest = np.sort(hashes)
    return np.unique(np.concatenate([*found, rest[1:][rest[1:] == rest[:-1]]]))


def _slot(hashes: Hashes, shift: int, size: int) -> NDArray[np.int64]:
    return (hashes.view(np.int64) >> shift) & (size - 1)
