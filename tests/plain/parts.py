"""Draws, runs and the operators of DE, member by member."""

import math

import numpy as np
from scipy.special import ndtri


class Draws:
    """Deviates by inversion, from ``words(count)``, which gives fresh 32-bit words."""

    def __init__(self, words):
        self.words = words

    def uniform(self, shape=(), low=0.0, high=1.0, bits=31):
        words = self.words(int(np.prod(shape))).reshape(shape)
        return low + (high - low) * ((words >> (32 - bits)) + 0.5) / 2**bits

    def chance(self, shape, p):
        return self.uniform(shape) < p

    def below(self, shape, size):
        return (self.uniform(shape) * size).astype(int)

    def normal(self, shape):
        return ndtri(self.uniform(shape, bits=23))

    def cauchy(self, shape, least=0.0):
        return np.tan(np.pi * (self.uniform(shape, least, 1, bits=23) - 0.5))

    def weighted(self, n, weights):
        return np.searchsorted(np.cumsum(weights)[:-1], self.uniform(n) * sum(weights), "right")

    def others(self, count, size, taken):
        """``count`` indices below ``size`` for each set in ``taken``: none in it, none twice."""
        taken, drawn = [set(map(int, row)) for row in taken], []
        for _ in range(count):
            free = [[j for j in range(size) if j not in row] for row in taken]
            places = self.below(len(taken), np.array([len(row) for row in free]))
            drawn.append(np.array([row[k] for row, k in zip(free, places, strict=True)]))
            taken = [row | {int(j)} for row, j in zip(taken, drawn[-1], strict=True)]
        return drawn

    def donors(self, count, n):
        return self.others(count, n, [[i] for i in range(n)])

    def CR(self, n, mean, deviation=0.1):
        return np.where(mean < 0, 0, np.clip(mean + deviation * self.normal(n), 0, 1))

    def F(self, n, centre, scale=0.1):
        return np.minimum(
            1, centre + scale * self.cauchy(n, 0.5 - np.arctan(centre / scale) / np.pi)
        )

    def binomial(self, n, dim, CR):
        forced, taken = self.below(n, dim), self.chance((n, dim), np.reshape(CR, (-1, 1)))
        taken[np.arange(n), forced] = True
        return taken

    def exponential(self, n, dim, CR):
        with np.errstate(divide="ignore"):
            more = np.log(self.uniform(n, bits=23)) / -np.abs(np.log(CR))
        taken = np.zeros((n, dim), bool)
        for i, start in enumerate(self.below(n, dim)):
            taken[i, (start + np.arange(1 + int(min(more[i], dim - 1)))) % dim] = True
        return taken


class Finished(Exception):
    """The budget is spent."""


class Run:
    """A run with NumPy's own random numbers. ``g`` and ``spent`` count what is complete."""

    def __init__(self, fun, low, high, n, budget, seed=0):
        self.fun, self.low, self.high, self.n, self.budget = fun, low, high, n, budget
        self.dim, self.spent, self.g, self.best = len(low), 0, 0, (math.inf, None)
        self.random = np.random.default_rng(seed)

    @property
    def t(self):
        return self.spent / self.budget

    def draws(self, purpose):
        """For the next batch: to "ask" for it, to "repair" it, or to learn from it ("tell")."""
        return Draws(lambda count: self.random.integers(2**32, size=count))

    def settle(self, points, generation):
        """The points that are evaluated in place of these."""
        return points

    def repaired(self, rule, x, parents=None, draws=None):
        low, high = self.low, self.high
        if rule == "redraw":
            moved = (draws or self.draws("repair")).uniform(x.shape, low, high)
        elif rule == "reflect":
            moved = high - np.abs((x - low) % (2 * (high - low)) - (high - low))
        else:
            moved = np.clip(x, low, high)
            moved = (moved + parents) / 2 if rule == "midpoint" else moved
        return np.where((x < low) | (x > high), moved, x)

    def evaluate(self, points, rule="clip", parents=None, generation=True):
        """The repaired points, their values, and the draws for learning from them."""
        later = self.draws("tell")
        points = self.repaired(rule, points, parents)[: self.budget - self.spent]
        points = self.settle(points, generation)
        values = self.fun(points)
        self.spent, self.g = self.spent + len(points), self.g + generation
        if values.min() < self.best[0]:
            self.best = values.min(), points[values.argmin()].copy()
        if self.spent >= self.budget:
            raise Finished
        return points, values, later

    def first(self):
        points = self.draws("ask").uniform((self.n, self.dim), self.low, self.high)
        return self.evaluate(points, generation=False)


def ranked(f):
    return np.argsort(f, kind="stable")


def nearest(x):
    return np.floor(np.add(x, 0.5)).astype(int)


def lehmer(values, weights, otherwise=0):
    bottom = np.sum(weights * values)
    return np.sum(weights * values**2) / bottom if bottom > 0 else otherwise


def replace(won, *pairs):
    """Write the winning rows of each second array over the first."""
    for old, new in pairs:
        old[won] = new[won]


def mutants(name, x, f, donors, F, K=None):
    """The table of classic mutations. F and K are numbers, or have one row for each member."""
    F, K = (np.reshape(a, (len(x), -1)) if np.ndim(a) else a for a in (F, F if K is None else K))
    if name == "randrl/1":
        trios = [list(trio) for trio in zip(*donors[:3], strict=True)]
        donors = np.array([[trio.pop(np.argmin(f[trio])), *trio] for trio in trios]).T
    best, (a, b, c, d, e) = x[f.argmin()], [*(x[r] for r in donors), 0, 0, 0][:5]
    return {
        "rand/1": a + F * (b - c),
        "randrl/1": a + F * (b - c),
        "rand/2": a + F * (b - c) + F * (d - e),
        "best/1": best + F * (a - b),
        "best/2": best + F * (a - b) + F * (c - d),
        "current-to-best/1": x + K * (best - x) + F * (a - b),
        "current-to-best/2": x + K * (best - x) + F * (a - b) + F * (c - d),
        "current-to-rand/1": x + K * (a - x) + F * (b - c),
        "rand-to-best/1": a + K * (best - a) + F * (b - c),
    }[name]


def each_its_own(names, chosen, *arguments):
    """Each member's mutant, by the mutation that it chose."""
    every = np.array([mutants(name, *arguments) for name in names])
    return every[chosen, np.arange(len(chosen))]


def self_adapted(draw, F, CR, top):
    n = len(F)
    F = np.where(draw.chance(n, 0.1), draw.uniform(n, 0.1, top), F)
    return F, np.where(draw.chance(n, 0.1), draw.uniform(n), CR)


def competed(counts, settings, won):
    counts = counts + np.bincount(settings[won], minlength=len(counts))
    rare = ((counts + 2) / (counts + 2).sum()).min() < 1 / (5 * len(counts))
    return 0 * counts if rare else counts
