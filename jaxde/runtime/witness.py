"""Whether a stored state belongs to this objective.

Values are compared, not code: a function has no identity that outlasts its process.
"""

from typing import Any

import jax
import numpy as np

from jaxde.core.space import Space
from jaxde.engine.job import State
from jaxde.runtime.lanes import Lane, Runner


def _fitness(runner: Runner, run: int, x: Any = None) -> np.ndarray:
    """The fitness of ``x``, by default the last point of the run's first batch, anew."""
    lane = Lane(np.full(runner.layout.width, run))
    if runner.objective.hosted is not None:
        runner.objective.hosted.close()  # and so forgets what it has seen
        runner.ask(lane)
        assert lane.asked is not None
        last = np.asarray(lane.asked.x)[lane.counted()][-1]
        runner.overrule(lane, (last if x is None else x)[None])
    elif x is not None:
        # In a box that is one point, the compiled program evaluates that point.
        x = runner.job.space.rounded(x, np)
        runner = on_space(runner, runner.job.space.replace(lower=x, upper=x, low=x, high=x))
    runner.advance(lane, 1)
    return np.array(jax.tree.leaves(runner.state(lane).witness))[:, 0]


def on_space(runner: Runner, space: Space, **changes: Any) -> Runner:
    """The same job in another box."""
    job = runner.job.replace(space=space, **changes)
    return Runner(job, runner.objective, runner.seed, runner.layout)


def contradiction(runner: Runner, run: int, state: State, exact: bool) -> str | None:
    """What speaks against it, in words. ``exact`` if this very program wrote the state."""
    first, best = (np.array(jax.tree.leaves(f))[:, 0] for f in (state.witness, state.best.fitness))
    eps = np.finfo(first.dtype).eps
    # The best point may come from a batch of another shape, which rounds differently.
    scale = np.nan_to_num(np.abs(first), posinf=0) + np.arange(len(first))
    points: list[Any] = [(None, first, 100 * eps if exact else eps**0.5, 0)]
    if not runner.objective.noisy:
        points.append((state.best.x[0], best, eps**0.5, 1000 * eps * scale))
    for x, stored, rtol, atol in points:
        found = _fitness(runner, run, x)
        if len(found) > 1 and found[0] == np.inf and found[1] > 0:  # a barred point has no value
            found[0] = stored[0]
        if np.allclose(found, stored, rtol, atol, equal_nan=True):
            continue
        # A function that disagrees with itself is noisy, and so cannot be told from another.
        if not np.array_equal(found, _fitness(runner, run, x), equal_nan=True):
            return None
        gave = f"one point gave {stored} there, and gives {found} here"
        return f"the objective or a constraint differs: {gave}"
    return None
