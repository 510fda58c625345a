"""Thinning a front of four or more objectives, by sharing its rows out among directions.

This is the selection of NSGA-III (Deb and Jain, IEEE TEVC 18(4), 2014), with two changes. The
scales come from the extreme rows themselves, not from a plane through them. And a direction takes
its rows in the order of Zhang and Li's penalty, not at random, which keeps them converging.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.gde3.crowding import normalised
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import take
from jaxde.numerics.sorting import ranks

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
    turn = ahead.sum(axis=1).astype(values.dtype) + rng.uniform(len(values))
    return front & (ranks(jnp.where(front, turn, jnp.inf)) < size - jnp.sum(kept))
