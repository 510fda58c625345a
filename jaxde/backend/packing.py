"""Many small arrays as a few large ones.

A call into JAX costs some microseconds for each array, and a step on a GPU a launch for each.
"""

import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _as_bits(dtype: np.dtype, carrier: np.dtype) -> bool:
    return dtype.kind == "f" and carrier.kind == "i" and dtype.itemsize == carrier.itemsize


class Packing:
    """Turns pytrees like ``example`` into a short list of arrays, and back.

    The leaves of each dtype with up to ``small`` entries are joined along their last axis; with
    ``carrier``, integers and booleans of all types travel as that one, and so do the bits of floats
    that it fits. The others follow, in order.
    """

    def __init__(self, example: Any, small: int, carrier: np.dtype | None = None) -> None:
        self.example = example
        self._structure: Any
        kinds, self._structure = jax.tree.flatten(example)
        self._shapes, self._dtypes = [k.shape for k in kinds], [k.dtype for k in kinds]
        groups: dict[Any, list[tuple[int, int]]] = {}
        for index, kind in enumerate(kinds):
            if isinstance(kind.dtype, np.dtype) and 0 < (size := math.prod(kind.shape)) <= small:
                fits = carrier is not None and (
                    kind.dtype.kind in "biu" or _as_bits(kind.dtype, carrier)
                )
                groups.setdefault(carrier if fits else kind.dtype, []).append((index, size))
        self._carriers = list(groups)
        self._groups = list(groups.values())
        self._others = sorted(
            set(range(len(kinds))) - {i for group in self._groups for i, _ in group}
        )

    @functools.cached_property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the packed arrays."""
        sizes = [(sum(size for _, size in group),) for group in self._groups]
        others = [(self._shapes[index], self._dtypes[index]) for index in self._others]
        joined = zip(sizes, self._carriers, strict=True)
        return [jax.ShapeDtypeStruct(*kind) for kind in (*joined, *others)]

    def pack(self, tree: object, xp: ModuleType = jnp) -> list[Any]:
        """A pytree as packed arrays, by NumPy or JAX. The leaves may have further leading axes."""
        leaves = jax.tree.leaves(tree)

        def flat(index: int, size: int, dtype: np.dtype) -> Any:
            leaf = xp.asarray(leaves[index])
            bits = _as_bits(own := self._dtypes[index], dtype)
            leaf = leaf.astype(own).view(dtype) if bits else leaf.astype(dtype, copy=False)
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(self._shapes[index])], size)

        joined = [
            xp.concatenate([flat(*part, dtype) for part in group], axis=-1)
            for group, dtype in zip(self._groups, self._carriers, strict=True)
        ]
        return joined + [leaves[index] for index in self._others]

    def unpack(self, packed: list[Any]) -> Any:
        """The pytree that these arrays were packed from."""
        leaves = dict(zip(self._others, packed[len(self._groups) :], strict=True))
        for group, array in zip(self._groups, packed, strict=False):
            start, leading = 0, array.shape[:-1]
            for index, size in group:
                part, dtype = array[..., start : start + size], self._dtypes[index]
                if part.dtype != dtype:
                    part = part.view(dtype) if _as_bits(dtype, part.dtype) else part.astype(dtype)
                leaves[index] = part.reshape(leading + self._shapes[index])
                start += size
        return self._structure.unflatten([leaves[index] for index in range(len(leaves))])

    def on_host(self, packed: list[Any]) -> Any:
        """The pytree, of which only the large leaves may still be on a device."""
        count = len(self._groups)
        return self.unpack([*map(np.asarray, packed[:count]), *packed[count:]])
