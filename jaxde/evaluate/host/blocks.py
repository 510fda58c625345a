"""What one call of a host function is given and gives back: a point, or a block of rows."""

from typing import Any

import numpy as np

from jaxde.core import capacity
from jaxde.evaluate import outputs
from jaxde.evaluate.host.function import Host


def cut_into_blocks(x: np.ndarray, host: Host) -> list[np.ndarray]:
    """A batch as the arguments of single calls: its points, or if it is vectorized some blocks."""
    if not host.vectorized:
        return list(x)
    (n, dim), workers = x.shape, host.workers
    # With as many rows as variables, a sum along the wrong axis would go unnoticed.
    parts = max(1 + (n == dim), workers if isinstance(workers, int) else capacity.cores())
    parts = max(parts, -(-n // (host.chunk or n)))
    blocks = [x] if parts == 1 else np.array_split(x, min(parts, n))
    if len(blocks[0]) == dim > 1:
        blocks = [part for block in blocks for part in np.array_split(block, 2) if len(part)]
    return blocks


def checked(role: str, host: Host, output: object, block: np.ndarray) -> Any:
    """What the function gave for a block, as a float or as a row for each point."""
    if host.objectives is not None:
        rows = len(block) if host.vectorized else None
        return host.objectives.plain(output, rows, host.with_constraints)
    if host.with_constraints:
        return outputs.with_constraints(output, block.shape if host.vectorized else None)
    if host.vectorized:
        return outputs.of_rows(role, output, block.shape)
    return output if isinstance(output, float) else outputs.of_point(role, output)
