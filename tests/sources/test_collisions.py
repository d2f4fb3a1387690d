import numpy as np
import pytest

from cmma.sources.units.collisions import repeated_hashes


@pytest.mark.parametrize("size", [0, 100, 20_000, 600_000])
def test_repeated_hashes_are_those_that_sorting_finds(size):
    rng = np.random.default_rng(size)
    distinct = rng.integers(0, 2**64, size, dtype=np.uint64)
    hashes = rng.permutation(np.concatenate([distinct, distinct[: size // 10], distinct[: size // 50]]))
    np.testing.assert_array_equal(repeated_hashes(hashes), np.sort(distinct[: size // 10]))
    assert len(repeated_hashes(distinct)) == 0
