"""The methods that the papers were compared with."""

import math

import numpy as np
from scipy import optimize, stats

from tests.plain.parts import (
    competed,
    each_its_own,
    mutants,
    nearest,
    ranked,
    replace,
    self_adapted,
)

DONORS = {"best/1": 2, "current-to-best/1": 2, "best/2": 4, "current-to-best/2": 4, "rand/2": 5}


def de(run, strategy="rand/1/bin"):
    name, crossover = strategy.removesuffix("/bin").removesuffix("/exp"), strategy[-3:]
    x, f, _ = run.first()
    while True:
        draw = run.draws("ask")
        v = mutants(name, x, f, draw.donors(DONORS.get(name, 3), run.n), 0.5)
        if mask := {"bin": draw.binomial, "exp": draw.exponential}.get(crossover):
            v = np.where(mask(*x.shape, 0.9), v, x)
        u, fu, _ = run.evaluate(v, "redraw")
        replace(fu <= f, (x, u), (f, fu))


def jde(run):
    (x, f, _), Fs, CRs = run.first(), np.full(run.n, 0.5), np.full(run.n, 0.9)
    while True:
        draw = run.draws("ask")
        F, CR = self_adapted(draw, Fs, CRs, 1.0)
        v = mutants("rand/1", x, f, draw.donors(3, run.n), F)
        u, fu, _ = run.evaluate(np.where(draw.binomial(*x.shape, CR), v, x), "midpoint", x)
        replace(fu <= f, (x, u), (f, fu), (Fs, F), (CRs, CR))


def sade(run, LP=50):
    (x, f, _), n, p, CRm, log = run.first(), run.n, np.full(4, 0.25), np.full(4, 0.5), []
    names = "rand/1", "current-to-best/2", "rand/2", "current-to-rand/1"
    while True:
        draw = run.draws("ask")
        points = (draw.uniform() + np.argsort(draw.uniform(n))) / n
        k, F = np.searchsorted(np.cumsum(p)[:3], points, "right"), 0.5 + 0.3 * draw.normal(n)
        CR = stats.truncnorm.ppf(draw.uniform(n), -10 * CRm[k], 10 - 10 * CRm[k], CRm[k], 0.1)
        K = np.where(k == 3, draw.uniform(n), F)
        v = each_its_own(names, k, x, f, draw.donors(5, n), F, K)
        taken = draw.binomial(*x.shape, CR) | (k == 3)[:, None]
        u, fu, draw = run.evaluate(np.where(taken, v, x), "redraw")
        log.append((k, (np.floor(256 * CR) + 0.5) / 256, fu <= f))  # medians are exact to 1/512
        replace(fu <= f, (x, u), (f, fu))
        used, rates, won = map(np.concatenate, zip(*log[-LP:], strict=True))
        if run.g + 1 >= LP:
            stored = [rates[won & (used == j)] for j in range(4)]
            pairs = zip(stored, draw.uniform(4), strict=True)
            CRm = np.array([np.median(own) if len(own) else fresh for own, fresh in pairs])
        if run.g >= LP:
            S = np.array([0.01 + won[used == j].sum() / max(1, sum(used == j)) for j in range(4)])
            p = S / S.sum()


def epsde(run, variant="described"):
    triples = [(k, F / 10, CR / 10) for k in range(3) for F in range(4, 10) for CR in range(1, 10)]
    (x, f, draw), n, store, failed = run.first(), run.n, np.zeros(162), []
    own, stored, coded = draw.below(n, 162), np.zeros(n, bool), variant == "coded"
    while True:
        draw, (k, F, CR) = run.draws("ask"), np.array(triples)[own].T
        K = draw.uniform(n)
        if coded:
            F, K = F[:, None] + 0.001 * draw.normal(x.shape), draw.uniform(x.shape)
        names = "best/2", "rand/1", "current-to-rand/1"
        v = each_its_own(names, k.astype(int), x, f, draw.donors(4, n), F, K)
        taken = draw.binomial(*x.shape, CR) | (k == 2)[:, None]
        u, fu, draw = run.evaluate(np.where(taken, v, x), "redraw")
        won = fu < f
        replace(won, (x, u), (f, fu))
        store += np.bincount(own[won], minlength=162)
        failed.append(1 - won.mean())
        if coded:
            dropped = np.bincount(draw.weighted(n, store)[won & stored], minlength=162)
            store = np.maximum(store - dropped, 0)
        stored = draw.chance(n, np.mean(failed[-11:]) if coded else 0.5) & store.any()
        new = np.where(stored, draw.weighted(n, store), draw.below(n, 162))
        own = new if coded else np.where(won, own, new)


def b6e6rl(run):
    (x, f, _), counts, D = run.first(), np.zeros(12), run.dim
    middle = (1 / D + 1) / 2
    rates = [0, 0.5, 1] + [
        optimize.brentq(lambda CR, p=p: CR**D - D * p * CR + D * p - 1, 0, 0.999)
        for p in ((1 / D + middle) / 2, middle, (middle + 1) / 2)
    ]
    settings = np.array([(F, CR, j >= 3) for F in (0.5, 0.8) for j, CR in enumerate(rates)])
    while True:
        draw = run.draws("ask")
        h = draw.weighted(run.n, counts + 2)
        F, CR, exp = settings[h].T
        v = mutants("randrl/1", x, f, draw.donors(3, run.n), F)
        taken = np.where(
            exp[:, None] == 0, draw.binomial(*x.shape, CR), draw.exponential(*x.shape, CR)
        )
        u, fu, _ = run.evaluate(np.where(taken, v, x), "reflect")
        counts = competed(counts, h, fu <= f)
        replace(fu <= f, (x, u), (f, fu))


def deahcspx(run):
    x, f, draw = run.first()
    while True:
        best = f.argmin()
        (second,), (third,) = draw.others(2, run.n, [[best]])
        while True:
            draw = run.draws("ask")
            a, b = draw.uniform() ** (1 / 2), draw.uniform() ** (1 / 3)
            child = a * b * x[best] + (1 - a) * b * x[second] + (1 - b) * x[third]
            (child,), (value,), _ = run.evaluate(child[None], generation=False)
            if not value < f[best]:
                break
            x[best], f[best] = child, value
        draw = run.draws("ask")
        v = mutants("rand/1", x, f, draw.donors(3, run.n), 0.9)
        u, fu, draw = run.evaluate(np.where(draw.binomial(*x.shape, 0.9), v, x), "redraw")
        replace(fu <= f, (x, u), (f, fu))


def capso(run):
    x, beta = run.first()[0], 0.7
    while True:
        beta = 2.3 * beta**2 * math.sin(math.pi * beta)
        noise = 1e-20**run.t * run.draws("ask").normal(x.shape)
        x = run.evaluate((1 - beta) * x + beta * run.best[1] + noise, "clip")[0]


def hsde(run):
    x, f, _ = run.first()
    F, CR = np.full(run.n, 0.5), np.full(run.n, 0.9)
    while True:
        draw = run.draws("ask")
        new_F, new_CR = self_adapted(draw, F, CR, 1.0)
        good = np.isin(np.arange(run.n), ranked(f)[: nearest(run.n / 2)]).astype(int)
        v = each_its_own(["rand/1", "current-to-best/1"], good, x, f, draw.donors(3, run.n), new_F)
        u, fu, _ = run.evaluate(np.where(draw.binomial(*x.shape, new_CR), v, x), "redraw")
        replace(fu <= f, (x, u), (f, fu), (F, new_F), (CR, new_CR))
