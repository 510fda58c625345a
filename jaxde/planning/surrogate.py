"""CMA-ES that evaluates only as many samples as a quadratic model needs to rank the others.

This is Hansen's lq-CMA-ES (GECCO 2019). The model is fitted in the strategy's own coordinates.
"""

import math

import numpy as np

from jaxde.algorithms.strategies.sampling import normal_length, rank_weights
from jaxde.planning.cube import Cube, Outcomes, Plan

_MOST_FULL = 16  # variables. With more, a model with all products takes too long to fit
_AGREEMENT = 0.85  # Kendall's τ, from which the model ranks a generation


class _Strategy:
    """The CMA-ES of Hansen's tutorial, with negative weights."""

    def __init__(self, mean: np.ndarray, sigma: float, size: int) -> None:
        self.mean, self.sigma, dim = mean, sigma, len(mean)
        good, bad = rank_weights(size)
        self.mass = mass = 1 / (good @ good)
        self.one = 2 / ((dim + 1.3) ** 2 + mass)
        self.mu = min(1 - self.one, 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))
        most = 1 + min(self.one / self.mu, 2 / (bad @ bad) / (mass + 2))
        most = min(most, (1 - self.one - self.mu) / (dim * self.mu))
        self.good, self.bad = good, most * bad
        self.rates = (mass + 2) / (dim + mass + 5), (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
        self.damping = 1 + self.rates[0] + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1)
        self.path, self.trail = np.zeros(dim), np.zeros(dim)
        self.covariance, self.root, self.inverse = np.eye(dim), np.eye(dim), np.eye(dim)

    def whitened(self, u: np.ndarray) -> np.ndarray:
        return (u - self.mean) @ self.inverse / self.sigma

    def tell(self, ranked: np.ndarray) -> None:
        """Points that the model or the box has moved are shortened, and never repel."""
        z, dim = self.whitened(ranked), len(self.mean)
        lengths, longest = np.linalg.norm(z, axis=1) + 1e-300, dim**0.5 + 2 * dim / (dim + 2)
        z *= np.minimum(1, longest / lengths)[:, None]
        weights = self.good - self.bad * (lengths < longest) * dim / np.maximum(lengths**2, 0.1)
        drift, (a, b), y = self.good @ z, self.rates, z @ self.root
        self.path = (1 - a) * self.path + math.sqrt(a * (2 - a) * self.mass) * drift
        speed = np.linalg.norm(self.path) / normal_length(dim)
        pull = math.sqrt(b * (2 - b) * self.mass) * (speed < 1.4 + 2 / (dim + 1))
        self.trail = (1 - b) * self.trail + pull * (self.good @ y)
        self.covariance *= 1 - self.one - self.mu * (1 - self.bad.sum())
        self.covariance += self.one * np.outer(self.trail, self.trail)
        self.covariance += self.mu * (y.T * weights) @ y
        self.mean = self.mean + self.sigma * (self.good @ y)
        self.sigma *= math.exp(min(1, a / self.damping * (speed - 1)))
        sizes, axes = np.linalg.eigh(self.covariance)
        sizes = np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))
        self.root, self.inverse = (axes * sizes) @ axes.T, (axes / sizes) @ axes.T


class _Model:
    """Linear, then with squares, then with all products, as the store of points grows."""

    def __init__(self, dim: int, size: int) -> None:
        self.dim, self.pairs = dim, np.triu_indices(dim, 1)
        self.sizes = [dim + 1, 2 * dim + 1, (dim + 1) * (dim + 2) // 2][: 2 + (dim <= _MOST_FULL)]
        self.room = max(size, 2 * self.sizes[-1])
        self.u, self.values = np.zeros((0, dim)), np.zeros(0)  # the newest first

    def push(self, found: Outcomes) -> None:
        found = found.rows([i for i in found.order() if np.isfinite(found.value[i])])
        self.u = np.vstack([found.u, self.u])[: self.room]
        self.values = np.append(found.value, self.values)[: self.room]

    def _features(self, u: np.ndarray) -> np.ndarray:
        z = (u - self.origin) @ self.frame
        parts = [np.ones((len(z), 1)), z, z**2, z[:, self.pairs[0]] * z[:, self.pairs[1]]]
        return np.hstack(parts[: 2 + self.kind])

    def fit(self, strategy: _Strategy) -> None:
        from scipy import linalg

        n = len(self.values)
        self.kind = sum(0.75 * n >= 1.1 * size for size in self.sizes[1:])
        best = np.argsort(self.values)[: int(max(self.sizes[self.kind] + 2, 0.75 * (n + 1)))]
        frame = strategy.inverse if self.kind == 2 else np.eye(self.dim)
        self.origin, self.frame = strategy.mean, frame / strategy.sigma
        weights, heights = np.linspace(20, 1, len(best)), self.values[best] - self.values[best[0]]
        rows = self._features(self.u[best]) * weights[:, None]
        heights = heights / (heights.max() or 1) * weights
        self.terms = linalg.lstsq(rows, heights, 1e-12, lapack_driver="gelsy")[0]

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._features(u) @ self.terms

    def agreement(self, count: int) -> float:
        """Kendall's τ on the newest points."""
        a, b = (np.sign(v[:, None] - v) for v in (self.values[:count], self(self.u[:count])))
        return float(np.sum(a * b) / (np.sqrt(np.sum(a * a) * np.sum(b * b)) or 1)) * (len(a) > 2)

    def optimum(self) -> np.ndarray:
        slope, dim = self.terms[1 : self.dim + 1], self.dim
        z = -slope / (np.linalg.norm(slope) or 1) * 2 * dim**0.5
        if self.kind:
            bend = np.diag(self.terms[dim + 1 : 2 * dim + 1])
            bend[self.pairs] = self.terms[2 * dim + 1 :] if self.kind == 2 else 0
            z = -np.linalg.pinv(bend + bend.T, hermitian=True) @ slope
        return self.origin + np.linalg.solve(self.frame, z)


def _ranked(u: np.ndarray, model: _Model, strategy: _Strategy, least: int, plain: bool) -> Plan:
    """The order of a generation, and the outcomes of those of its points that were evaluated."""
    left, done, each = list(range(len(u))), list[int](), list[Outcomes]()
    quota = len(u) if plain else max(least, 1, 5 - len(model.values))
    while left:
        if len(model.values) > 1:
            if done or plain:  # or it has just been fitted, for its optimum
                model.fit(strategy)
            newest = int(max(15, min(1.2 * len(done), 0.75 * len(u))))
            sound = all(np.isfinite(one.value) and one.violation <= 0 for one in each)
            if done and sound and model.agreement(newest) >= _AGREEMENT:
                return np.argsort(model(u)), Outcomes.stacked(each)
            left = [left[i] for i in np.argsort(model(u[left]))]
        now, left = left[: quota - len(done)], left[quota - len(done) :]
        model.push(found := (yield u[now]))
        done, each = done + now, each + [found.rows(i) for i in range(len(now))]
        quota += max(least, -(-quota // 2))
    found = Outcomes.stacked(each)
    return np.array(done)[found.order()], found


def strategy_run(
    cube: Cube,
    start: np.ndarray,
    sigma: float,
    least: int,
    rival: float,
    random: np.random.Generator,
) -> Plan:
    """Until it has converged, or cannot reach a ``rival``. It asks for ``least`` at once."""
    size = max(least, 4 + int(3 * math.log(cube.dim)))
    strategy, model = _Strategy(start, sigma, size), _Model(cube.dim, size)
    record, idle, plain = None, 0, False
    while idle < 30 + 30 * cube.dim / size:
        z = random.normal(size=(size, cube.dim))
        u = strategy.mean + strategy.sigma * z @ strategy.root
        u += 0.3 * cube.grid * random.normal(size=u.shape)  # or whole numbers would get stuck
        if len(model.values) > 1 and not plain:
            model.fit(strategy)
            u[0] = np.nan_to_num(model.optimum())
        u = cube.clipped(u)
        order, found = yield from _ranked(u, model, strategy, least, plain)
        strategy.tell(u[order])
        plain = bool(np.any(found.violation > 0) and np.isfinite(found.violation).all())
        best = found.rows(found.order()[0])
        record, idle = (best, 0) if record is None or best.beats(record) else (record, idle + 1)
        reach, recent = strategy.sigma * np.diag(strategy.root), model.values[: 2 * size]
        spread = np.ptp(recent) if len(recent) == 2 * size and not plain else np.inf
        if spread <= max(0.02 * (record.value - rival), 1e3 * cube.eps * abs(record.value)):
            break
        if np.all(reach <= cube.finest(strategy.mean) + cube.eps) or not strategy.sigma < 1e6:
            break
