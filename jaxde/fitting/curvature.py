"""The quadratic picture of the loss round a fit, from which its errors follow."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxde.fitting.least_squares import LeastSquares
from jaxde.fitting.losses import Target
from jaxde.local.levenberg_marquardt import Careful, product

_LEAST_RISE = 0.25  # of the loss, at one standard error, where the picture has 1


class Walls(NamedTuple):
    """One-sided constraints at a point: how far each is from its limit, and its slopes."""

    slack: Any
    normals: Any


class Curvature(NamedTuple):
    """The Jacobian of the parameters that can move, with columns of length 1."""

    inside: Any  # of each variable: it is free, and no bound or constraint holds it
    singular: Any  # the singular values,
    axes: Any  # the right singular vectors,
    lengths: Any  # and the lengths that the columns had, in units of the box

    @classmethod
    def at(cls, problem: LeastSquares, x: Any, derivatives: Any, target: Target) -> Self:
        """At one point, given as a row, from the model's values and slopes there."""
        xp, box = problem.xp, problem.box
        table = problem.points(Careful, x, derivatives, target, robust=False).table
        near = xp.minimum(10 * np.finfo(x.dtype).eps * xp.abs(x), 1e-3 * box.width)
        inside = (box.width > 0) & (x - box.lower > near) & (box.upper - x > near)
        return cls(*(part[0] for part in (inside, *Careful.decomposed(table, inside, xp)[1:])))

    def _units(self, problem: LeastSquares) -> Any:
        return problem.xp.where(self.inside, problem.box.width / self.lengths, 0)

    def moves(self, problem: LeastSquares) -> Any:
        """For each axis that the data determine, the move along it that raises χ² by 1."""
        xp, eps = problem.xp, np.finfo(self.axes.dtype).eps
        sound = self.singular > eps**0.75 * self.singular[0]
        spreads = xp.where(sound, 1 / xp.where(sound, self.singular, 1), 0)
        return spreads[:, None] * self.axes * self._units(problem)

    def leverages(self, problem: LeastSquares, columns: Any, target: Target) -> Any:
        """The share of a parameter that each point uses up, from the model's slopes."""
        xp = problem.xp
        columns = xp.where(target.present & xp.isfinite(columns), columns, 0) / target.scale(xp)
        return xp.sum(product(self.moves(problem), columns, xp) ** 2, axis=0)

    def along(self, problem: LeastSquares, walls: Walls, x: Any, scatter: Any) -> tuple[Self, Any]:
        """Confined to the constraints that are active, and how many directions those take away."""
        xp, eps, (slack, normals) = problem.xp, np.finfo(x.dtype).eps, walls
        rows = normals * self._units(problem)
        parts = product(rows, self.axes.T, xp) / xp.maximum(self.singular, eps)
        # A search ends near a constraint, not on it: near for the errors, and for the box.
        error, steep = scatter * xp.sqrt(xp.sum(parts**2, axis=1)), xp.abs(normals)
        near = xp.fmin(0.05 * error, 1e-3 * xp.sum(steep * problem.box.width, axis=1))
        near += 100 * eps * xp.sum(steep * xp.abs(x), axis=1)
        top = xp.abs(rows).max(axis=1, keepdims=True)
        rows = xp.where(slack[:, None] <= near[:, None], rows / xp.where(top > 0, top, 1), 0)
        _, sizes, directions = xp.linalg.svd(rows, full_matrices=False)
        barred = sizes > 10 * eps**0.5  # the slopes are differences, so redundant ones vary a bit
        across = product(directions.T * barred.astype(x.dtype), directions, xp)
        within = xp.eye(len(x), dtype=x.dtype) - across
        table = xp.concatenate([product(self.singular[:, None] * self.axes, within, xp), across])
        _, singular, axes = xp.linalg.svd(table, full_matrices=False)
        inside = self.inside & (xp.diag(within) > 10 * eps)
        confined = self._replace(inside=inside, singular=singular, axes=product(axes, within, xp))
        return confined, barred.sum().astype(x.dtype)

    def flaws(self, problem: LeastSquares, target: Target, x: Any, values: Any) -> tuple[Any, Any]:
        """The parameters whose errors it understates, and whether a solver fails close by.

        Both show a standard error away. At a kink, such as an onset, the loss is still low there.
        The model's own values serve as the data.
        """
        xp, box, scatter = problem.xp, problem.box, target.scatter(values, problem.xp)
        moves = self.moves(problem)
        top = xp.abs(moves).max(axis=0)
        shares = moves / xp.where(top > 0, top, 1)
        shares = shares / xp.maximum(xp.sqrt(xp.sum(shares**2, axis=0)), 1)
        steps = xp.where(scatter < np.inf, scatter, 0) * product(shares.T, moves, xp)
        points = xp.concatenate([x + steps, x - steps])
        within = xp.all((points >= box.lower) & (points <= box.upper), axis=1)
        loss = "linear" if target.is_robust else target.loss
        ideal = target.replace(y=xp.where(target.present, values, 0), loss=loss)
        rise = problem.costs(xp.where(within[:, None], points, x), ideal)
        low = (within & (rise < _LEAST_RISE * scatter**2)).reshape(2, -1).any(axis=0)
        is_visible = (scatter > 100 * target.rounding(values, xp)) & (scatter < np.inf)
        return low & (top > 0) & is_visible, xp.any(rise == np.inf) & problem.jagged
