"""Many small arrays as a few large ones. A call into JAX costs some microseconds for each."""

import math
from typing import Any

import numpy as np

_SMALL = 2048  # entries; larger arrays are not worth copying


class Packing:
    """Joins the small leaves of each dtype along their last axis. The others follow, in order."""

    def __init__(self, kinds: list[Any], loose: int) -> None:
        """``kinds`` gives each leaf's shape and dtype. The last ``loose`` ones are never joined."""
        self.shapes = [kind.shape for kind in kinds]
        groups: dict[Any, list[int]] = {}
        for index, kind in enumerate(kinds[: len(kinds) - loose]):
            if isinstance(kind.dtype, np.dtype) and math.prod(kind.shape) <= _SMALL:
                groups.setdefault(kind.dtype, []).append(index)
        self.groups = list(groups.values())
        self.others = sorted(set(range(len(kinds))).difference(*self.groups))

    def pack(self, leaves: list[Any], xp: Any) -> list[Any]:
        """With ``xp`` NumPy or JAX's. The leaves may have further leading axes."""

        def flat(index: int) -> Any:
            leaf, shape = xp.asarray(leaves[index]), self.shapes[index]
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))

        joined = [
            xp.concatenate([flat(index) for index in group], axis=-1) for group in self.groups
        ]
        return joined + [leaves[index] for index in self.others]

    def unpack(self, packed: list[Any]) -> list[Any]:
        """The reverse."""
        leaves = dict(zip(self.others, packed[len(self.groups) :], strict=True))
        for group, array in zip(self.groups, packed, strict=False):
            start = 0
            for index in group:
                end = start + math.prod(self.shapes[index])
                leaves[index] = array[..., start:end].reshape(array.shape[:-1] + self.shapes[index])
                start = end
        return [leaves[index] for index in range(len(leaves))]
