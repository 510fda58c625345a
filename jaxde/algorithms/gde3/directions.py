"""Thinning a front of four or more objectives, by sharing its rows out among directions.

This is the selection of NSGA-III (Deb and Jain, IEEE TEVC 18(4), 2014), with three changes. The
scales come from the extreme rows themselves, not from a plane through them. A direction takes its
best row by Zhang and Li's penalty, which keeps them converging. And it takes only that one: where
a front meets few directions, its rows would gather round those. The rest fill the widest gaps.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.gde3.crowding import for_every_row, normalised
from jaxde.numerics.control import barrier, while_loop
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import rows, take
from jaxde.numerics.sorting import argmin, ranks

_PENALTY = 5  # on the distance from a direction's line, against that along it
_OFF_AXIS = 1e3  # the same for an extreme row
_LEAST = 1e-6  # share of the first front's range, below which a scale is not believed


def _lattice(count: int, parts: int) -> np.ndarray:
    """Das and Dennis's points: all ways to share so many parts among the objectives."""
    chosen = itertools.combinations_with_replacement(range(count), parts)
    return np.array([np.bincount(some, minlength=count) for some in chosen]) / parts


@functools.lru_cache(maxsize=16)
def directions(count: int, size: int) -> np.ndarray:
    """``size`` unit vectors: the finest lattice that fits, and then the widest gaps filled."""
    parts = 1
    while math.comb(parts + count, count - 1) <= size:
        parts += 1
    found = list(_lattice(count, parts)[:size])
    spare = np.concatenate([_lattice(count, parts + 1), (np.array(found) + 1 / count) / 2])
    gaps = functools.reduce(np.minimum, (np.sum((spare - a) ** 2, axis=1) for a in found))
    while len(found) < size:
        found.append(spare[gaps.round(12).argmax()])
        gaps = np.minimum(gaps, np.sum((spare - found[-1]) ** 2, axis=1))
    return np.array(found) / np.linalg.norm(found, axis=1, keepdims=True)


def _scaled(values: Array, among: Array) -> Array:
    """So that the front meets each axis at about 1. Its range would follow a stray row."""
    shares, count = normalised(values, among), values.shape[1]
    weights = np.where(np.eye(count, dtype=bool), 1, _OFF_AXIS).astype(values.dtype)
    costs = jnp.max(jnp.where(shares < 1 / _OFF_AXIS, 0, shares)[None] * weights[:, None], axis=2)
    extremes = take(shares, jnp.argmin(jnp.where(among[None], costs, jnp.inf), axis=1))
    return shares / jnp.where((scale := extremes.max(axis=0)) > _LEAST, scale, 1)


def _filling(points: Array, kept: Array, spare: Array, size: int) -> Array:
    """The mask of the spare rows that join, each time the one that those before it cover least.

    The distance is that of IGD+, so a row gains nothing by being worse than the others.
    """
    columns, place = barrier(points.T), rows(len(points))

    def squares(differences: Iterable[Array]) -> Any:
        return sum(jnp.maximum(difference, 0) ** 2 for difference in differences)

    def nearest(row: Array) -> Array:
        return jnp.where(kept, squares(a - take(a, row) for a in columns), jnp.inf).min()

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        gaps, left = state
        row = argmin(-gaps)
        gaps = jnp.minimum(gaps, squares(take(a, row) - a for a in columns))
        return jnp.where(place == row, -1, gaps), left - 1

    gaps = jnp.where(spare, for_every_row(nearest, len(points)), -1)
    count = jnp.minimum(size - jnp.sum(kept, dtype=jnp.int32), jnp.sum(spare, dtype=jnp.int32))
    return spare & (while_loop(lambda state: state[1] > 0, step, (gaps, count))[0] < 0)


def shared_out(rng: Stream, values: Array, kept: Array, front: Array, size: int) -> Array:
    """The mask of those rows of a front that join the kept ones, to make ``size`` in all."""
    points, lines = _scaled(values, kept | front), directions(values.shape[1], size)
    lengths = jnp.matmul(points, lines.T.astype(values.dtype), precision="highest")
    line, along = jnp.argmax(lengths, axis=1).astype(jnp.int32), jnp.max(lengths, axis=1)
    aside = jnp.linalg.norm(
        points - along[:, None] * take(lines.astype(values.dtype), line), axis=1
    )
    place = jnp.where(kept, -1, ranks(along + _PENALTY * aside))
    ahead = (line[None] == line[:, None]) & (kept | front)[None] & (place[None] < place[:, None])
    leads, room = front & ~ahead.any(axis=1), size - jnp.sum(kept, dtype=jnp.int32)
    leads &= ranks(jnp.where(leads, rng.uniform(len(values)), jnp.inf)) < room
    # By the range: on a convex front the extreme rows lie far from its ends.
    return leads | _filling(normalised(values, kept | front), kept | leads, front & ~leads, size)
