import jax
import numpy as np
import pytest

from jaxde.backend.packing import Packing


@pytest.mark.parametrize("carrier", [np.int32, np.int64])
def test_one_array_carries_every_bit(carrier):
    floats = np.array([np.nan, -0.0, np.inf, 1e-40, -3.7], f"f{np.dtype(carrier).itemsize}")
    tree = [floats, floats[1], np.uint32([0, 2**32 - 1]), np.int32(-5), np.array([True, False])]
    packing = Packing(tree, 8, np.dtype(carrier))
    assert len(packing.shapes) == 1
    # Each side reads what the other has written.
    there = jax.jit(packing.unpack)(packing.pack(tree, np))
    back = packing.unpack([*map(np.asarray, jax.jit(packing.pack)(tree))])
    for found in there, back:
        assert [np.asarray(a).tobytes() for a in found] == [a.tobytes() for a in tree]
