"""Ways to one more point from all that is known, which never have to wait."""

import numpy as np

from jaxde.planning.cube import Cube

_CANDIDATES, _MOST_OTHERS = 24, 300


def _log_density(
    cube: Cube, points: np.ndarray, centres: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Of kernels at the centres, and of one that is uniform."""
    gaps, slip = points[:, None] - centres[None], 1 / (len(centres) + 1) ** 0.5 / 2
    near = -0.5 * (gaps / spread) ** 2 - np.log(2.5 * spread)
    grid = np.where(cube.unordered, cube.grid, 1)
    same = np.log(np.where(np.abs(gaps) < grid / 2, (1 - slip) / grid + slip, slip))
    logs = np.where(cube.unordered, same, near).sum(axis=2)
    return np.logaddexp(np.logaddexp.reduce(logs, axis=1), 0) - np.log(len(centres) + 1)


def likely(cube: Cube, ranked: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A point near the best ones, and far from the others.

    It is a tree-structured Parzen estimator (Bergstra and others, 2011), with joint kernels.
    """
    count = min(25, -(-len(ranked) // 10))
    good, others = ranked[:count], ranked[count:]
    others = others[random.permutation(len(others))[:_MOST_OTHERS]]
    spread = np.maximum(
        0.2 * random.uniform(0.3, 1) * count ** (-1 / (cube.dim + 4)), cube.grid / 2
    )
    u = good[(count * random.random(_CANDIDATES) ** 2).astype(int)]
    fresh = random.random(u.shape)
    slips = random.random(u.shape) < np.where(
        cube.unordered, 0.7 / max(cube.unordered.sum(), 1), 0.03
    )
    u = np.where(slips, fresh, u + ~cube.unordered * spread * random.normal(size=u.shape))
    u = cube.inward(cube.outward(u))
    if not len(others):
        return u[0]
    return u[np.argmax(_log_density(cube, u, good, spread) - _log_density(cube, u, others, spread))]


def neighbours(cube: Cube, u: np.ndarray, variable: int) -> np.ndarray:
    """With a discrete variable changed: to each other option, or by one up and down."""
    step = cube.grid[variable]
    values = (
        np.arange(step / 2, 1, step) if cube.unordered[variable] else u[variable] + [-step, step]
    )
    found = np.tile(u, (len(values), 1))
    found[:, variable] = values
    return cube.clipped(found)


def mutant(cube: Cube, ranked: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A trial of DE/current-to-pbest/1/bin, among the best points so far."""
    members = ranked[: 3 * cube.dim + 10]
    own, plus, minus = members[random.permutation(len(members))[:3]]
    guide = members[random.integers(-(-len(members) // 5))]
    trial = own + random.uniform(0.4, 1) * (guide - own + plus - minus)
    return cube.clipped(np.where(random.random(cube.dim) < 0.9, trial, own))
