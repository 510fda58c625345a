"""A host function bound to its arguments: serial, on whole batches, or on workers."""

import functools
import math
import threading
import time
from typing import Any

import numpy as np

from jaxde.core import capacity
from jaxde.core.settings import Settings
from jaxde.core.struct import is_traced, leaves_in_order, map_in_order
from jaxde.core.structure import Structure
from jaxde.objective import outputs, signature
from jaxde.objective.host import Host

_TRACED = object()  # stands in ``args`` for a value that arrives with each batch


class Simulation:
    """Gives a row of outputs for each point. Equal ones share a compiled program."""

    def __init__(
        self, role: str, host: Host, structure: Structure, args: Any, settings: Settings
    ) -> None:
        self.role, self.host, self.structure, self.settings = role, host, structure, settings
        self.args = args
        if is_traced(leaves_in_order(args)):
            self.args = map_in_order(lambda leaf: _TRACED if is_traced(leaf) else leaf, args)
        self._pool: Any = None
        self._stale = False
        self._lock = threading.RLock()  # JAX may run two callbacks at once

    @functools.cached_property
    def _key(self) -> Any:
        return signature.of_value(
            [self.role, vars(self.host), self.structure, self.args, self.settings]
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Simulation) and self._key == other._key

    def __call__(self, x: np.ndarray, inputs: Any = (), deadline: float = math.inf) -> np.ndarray:
        """Past the deadline only the leading points get a row. ``inputs`` are the traced args."""
        left = [np.array(value) for value in reversed(inputs)]
        args = (
            map_in_order(lambda a: left.pop() if a is _TRACED else a, self.args)
            if left
            else self.args
        )
        with self._lock:
            try:
                return self._evaluate(np.array(x), args, deadline)  # a copy: it may write to it
            except BaseException:
                self.close()
                raise

    def _blocks(self, x: np.ndarray) -> list[np.ndarray]:
        # With as many rows as variables, a sum along the wrong axis would go unnoticed.
        (n, dim), workers = x.shape, self.host.workers
        parts = max(1 + (n == dim), workers if isinstance(workers, int) else capacity.cores())
        blocks = [x] if parts == 1 else np.array_split(x, min(parts, n))
        if len(blocks[0]) == dim > 1:
            blocks = [part for block in blocks for part in np.array_split(block, 2) if len(part)]
        return blocks

    def _evaluate(self, x: np.ndarray, args: Any, deadline: float) -> np.ndarray:
        blocks = self._blocks(x) if self.host.vectorized else list(x)
        items = blocks if self.structure.is_vector else list(map(self.structure.unflatten, blocks))
        found = []
        if self.host.workers == 1:
            fun, plain = self.host.fun, not self.host.vectorized
            with self.settings.applied():
                for block, item in zip(blocks, items, strict=True):
                    output = fun(item, *args)
                    found.append(
                        output
                        if plain and isinstance(output, float)
                        else self._checked(output, block)
                    )
                    if time.monotonic() > deadline:
                        break
        else:
            found = list(map(self._checked, self._on_workers(items, args, deadline), blocks))
        if all(isinstance(output, float) for output in found):
            return np.array(found)[:, None]
        return outputs.stacked(self.role, [np.atleast_2d(output) for output in found])

    def _checked(self, output: Any, block: np.ndarray) -> np.ndarray:
        if self.host.vectorized:
            return outputs.of_rows(self.role, output, block.shape)
        return outputs.of_point(self.role, output)

    def _on_workers(self, items: list[Any], args: Any, deadline: float) -> list[Any]:
        from jaxde.objective import shipping, workers

        fun, count, fixed = self.host.fun, self.host.workers, args is self.args
        if not isinstance(count, int):
            return workers.on_executor(count, self.settings, fun, args, items, deadline)
        if self._pool is None or self._stale:
            payload, self._stale = shipping.payload(fun, args if fixed else ()), False
            if self._pool is None or self._pool.payload != payload:
                self.close()
                self._pool = workers.Pool(count, payload, self.settings)
        return self._pool.map(items, None if fixed else args, deadline)

    def refresh(self) -> None:
        """Keep the workers only if the function and its data are still what they were sent."""
        self._stale = True

    def close(self) -> None:
        """End the workers. The next batch starts new ones."""
        with self._lock:
            pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()
