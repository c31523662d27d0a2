import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lightning_prom import PROMError
from lightning_prom.runtime.trits import Trits, pack_trits


def in_base_3(codes):
    digits = "".join(str(code + 1) for code in codes + [0] * (-len(codes) % 5))
    return [int(digits[start : start + 5][::-1], 3) for start in range(0, len(digits), 5)]


@given(st.lists(st.integers(-1, 1), min_size=40, max_size=40))
def test_every_length_packs_as_base_3_and_comes_back(codes):
    for length in range(len(codes) + 1):
        packed = pack_trits(np.array(codes[:length]))
        assert packed.tolist() == in_base_3(codes[:length])
        assert np.array(Trits(packed, (length,))).tolist() == codes[:length]


@pytest.mark.parametrize(("content", "count"), [([243], 5), ([0], 6), ([0, 0], 5)])
def test_impossible_bytes_and_lengths_are_refused(content, count):
    with pytest.raises(PROMError):
        Trits(np.array(content, np.uint8), (count,))
