"""Levenberg and Marquardt's method in a box, from several points at once, in JAX or in NumPy.

A point is known by a small table that stands for its Jacobian J and its residuals r, so the memory
that a descent keeps does not grow with the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxde.core.space import Space


class Points(NamedTuple):
    """One in each row. The columns of J are in units of the box."""

    x: Any
    cost: Any
    table: Any


class Quick:
    """The table is [J r]ᵀ[J r], and a step solves the normal equations."""

    first_damping, easing, stiffening, most_failures = 0.1, 5.0, 6.0, 7

    @staticmethod
    def table(columns: Any, xp: Any) -> Any:
        """From the columns of [J r], one in each row of the last two axes."""
        if xp is np or columns.shape[-2] > 8:
            return product(columns, xp.swapaxes(columns, -1, -2), xp)
        return xp.sum(columns[..., None, :] * columns[..., None, :, :], axis=-1)

    @staticmethod
    def slope(table: Any, xp: Any) -> Any:
        """Jᵀr."""
        return table[:, :-1, -1]

    @staticmethod
    def inverse_times(table: Any, used: Any, damping: Any, right: Any, xp: Any) -> Any:
        """(JᵀJ + damping)⁻¹ times matrices, for the used variables."""
        normal, same = table[:, :-1, :-1], xp.eye(used.shape[-1], dtype=table.dtype)
        # With rᵀr in the scale, a variable that hardly matters does not leap across the box.
        sizes = xp.sum(normal * same, axis=-1) + table[:, -1:, -1] + np.finfo(table.dtype).tiny
        scale = xp.where(used, sizes**-0.5, 0)[..., None]
        damped = scale * normal * xp.swapaxes(scale, 1, 2) + damping[:, None, None] * same
        damped = xp.where(xp.isfinite(damped).all(axis=(1, 2), keepdims=True), damped, same)
        return scale * xp.linalg.solve(damped, scale * right)

    @classmethod
    def step(cls, table: Any, used: Any, damping: Any, xp: Any) -> tuple[Any, Any]:
        """The way uphill, and a bound on what a step with less damping could gain."""
        slope = cls.slope(table, xp)
        damping = damping + 10 * np.finfo(table.dtype).eps
        move = cls.inverse_times(table, used, damping, slope[..., None], xp)[..., 0]
        return move, xp.sum(move * slope, axis=1) * (1 + 1e4 * damping)


class Careful:
    """The table is R of [J r] = QR, and a step takes its SVD: no condition number is squared."""

    first_damping, easing, stiffening, most_failures = 1e-6, 3.0, 2.0, 60

    @staticmethod
    def table(columns: Any, xp: Any) -> Any:
        """From the columns of [J r], one in each row of the last two axes."""
        count, n = columns.shape[-2:]
        columns = xp.pad(columns, ((0, 0), (0, 0), (0, max(0, count - n))))
        return xp.linalg.qr(xp.swapaxes(columns, 1, 2), mode="r")

    @staticmethod
    def slope(table: Any, xp: Any) -> Any:
        """Jᵀr."""
        return xp.sum(table[..., :-1] * table[..., -1:], axis=1)

    @staticmethod
    def decomposed(table: Any, used: Any, xp: Any) -> tuple[Any, ...]:
        """The SVD of J's used columns, scaled to unit length, and those lengths."""
        columns = xp.where(used[:, None] & xp.isfinite(table[..., :-1]), table[..., :-1], 0)
        top = xp.abs(columns).max(axis=1, keepdims=True)
        top = xp.where(top > 0, top, 1)
        lengths = top * xp.maximum(xp.sqrt(xp.sum((columns / top) ** 2, 1, keepdims=True)), 1)
        return *xp.linalg.svd(columns / lengths, full_matrices=False), lengths[:, 0]

    @classmethod
    def step(cls, table: Any, used: Any, damping: Any, xp: Any) -> tuple[Any, Any]:
        """The way uphill, and what a full Gauss-Newton step would gain."""
        u, s, vt, lengths = cls.decomposed(table, used, xp)
        sound = s > 10 * np.finfo(table.dtype).eps
        parts = xp.where(sound, xp.sum(u * table[..., -1:], axis=1), 0)
        move = xp.sum(vt * (parts * s / (s**2 + damping[:, None]))[..., None], axis=1) / lengths
        return move, xp.sum(parts**2, axis=1)


def product(a: Any, b: Any, xp: Any) -> Any:
    """``a @ b`` in full precision."""
    return a @ b if xp is np else xp.matmul(a, b, precision="highest")


class Box(NamedTuple):
    """The limits, and the unit of each variable; 0 for one that is held."""

    lower: Any
    upper: Any
    width: Any

    @classmethod
    def of(cls, space: Space, held: Any, xp: Any) -> "Box":
        """The box of a space in which some variables are held."""
        return cls(space.lower, space.upper, xp.where(held, 0, space.width))


class Descents(NamedTuple):
    """The best point of each, and the one that it tries next."""

    points: Points
    trial: Any
    damping: Any
    failures: Any
    going: Any
    steps: Any


def descended(
    method: type[Quick | Careful],
    probe: Callable[[Any, Any], Points],
    x: Any,
    box: Box,
    limits: tuple[int, Any, float],
    xp: Any,
    loop: Callable[..., Any],
) -> Descents:
    """Towards the nearest minima. ``probe(x, wanted)`` may skip the rows that are not wanted.

    The ``limits`` are the most steps, and the shares of its cost and of its lag behind the best
    that a descent must still hope to gain. ``loop`` is ``lax.while_loop``, or its like.
    """
    (most, tolerance, haste), eps = limits, np.finfo(x.dtype).eps

    def step(state: Descents) -> Descents:
        trial, first = probe(state.trial, state.going), state.steps == 0
        better = state.going & (trial.cost < state.points.cost)
        points = Points(
            *(
                xp.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, old)
                for new, old in zip(trial, state.points, strict=True)
            )
        )
        factor = xp.where(better, 1 / method.easing, method.stiffening).astype(x.dtype)
        damping = xp.where(first, state.damping, xp.maximum(state.damping * factor, eps**2))
        failures = xp.where(better, 0, state.failures + 1)
        downwards = method.slope(points.table, xp) > 0
        used = (box.width > 0) & ~xp.where(downwards, points.x <= box.lower, points.x >= box.upper)
        move, gain = method.step(points.table, used, damping, xp)
        ahead = xp.clip(points.x - xp.where(used, move * box.width, 0), box.lower, box.upper)
        hope = gain > tolerance * points.cost + haste * (points.cost - points.cost.min())
        moves = xp.any(ahead != points.x, axis=1) & xp.isfinite(ahead).all(axis=1)
        going = state.going & hope & moves & (failures < method.most_failures)
        ahead = xp.where(going[:, None], ahead, points.x)
        return Descents(points, ahead, damping, failures, going, state.steps + 1)

    (lanes, dim), count = x.shape, xp.zeros(len(x), np.int32)
    ones = xp.ones(lanes, x.dtype)
    blank = Points(x, np.inf * ones, xp.zeros((lanes, dim + 1, dim + 1), x.dtype))
    start = Descents(blank, x, method.first_damping * ones, count, ones > 0, count[0])
    return loop(lambda state: state.going.any() & (state.steps < most), step, start)
