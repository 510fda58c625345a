"""The five papers' methods."""

import math

import numpy as np

from tests.plain.parts import (
    competed,
    each_its_own,
    mutants,
    nearest,
    ranked,
    replace,
    self_adapted,
)


def dn_dade(run, adaptive=True, elite="shrinking", variance_floor=0.01):
    (x, f, _), n, centre, variance = run.first(), run.n, 0.5, 0.01
    while True:
        draw, t = run.draws("ask"), run.t
        F = np.clip(0.7 - 0.1 * math.sqrt(t) * adaptive + 0.05 * draw.cauchy(n), 0.5, 0.8)
        CR = draw.CR(n, centre, math.sqrt(variance))
        if elite is None:
            v = mutants("rand/1", x, f, draw.donors(3, n), F)
        else:
            dn = math.ceil(n / 4 * (math.cos(math.pi * t) + 1 if elite == "shrinking" else 1))
            e = ranked(f)[draw.below(n, max(1, dn))]
            r1, r2 = draw.others(2, n, enumerate(e))
            v = x + F[:, None] * (x[e] - x + x[r1] - x[r2])
        u, fu, _ = run.evaluate(np.where(draw.binomial(*x.shape, CR), v, x), "midpoint", x)
        won = fu < f
        if adaptive and won.any():
            centre = np.average(CR[won], weights=((f - fu) / np.abs(f))[won])
            variance = max(variance_floor, np.mean((CR[won] - centre) ** 2))
        replace(won, (x, u), (f, fu))


def ade(run, schedule="printed"):
    def s(a, t):
        if t <= 0.5 or schedule == "smooth":
            return a + (1 - a) * math.sin(math.pi * t - math.pi / 2)
        return a - (1 - a) * math.cos(math.pi / 2 - math.pi * t)

    x, f, _ = run.first()
    while True:
        draw = run.draws("ask")
        v = mutants("rand/1", x, f, draw.donors(3, run.n), s(0.8, run.t))
        u, fu, _ = run.evaluate(np.where(draw.binomial(*x.shape, s(0.75, run.t)), v, x), "redraw")
        replace(fu < f, (x, u), (f, fu))


def comp3jde(run, pairs="setting"):
    (x, f, draw), n, counts = run.first(), run.n, np.zeros(3)
    shape = n, 3 if pairs == "setting" else 1
    Fs, CRs = draw.uniform(shape, 0.1, 0.9), draw.uniform(shape)
    while True:
        draw = run.draws("ask")
        h = draw.weighted(n, counts + 2)
        own = np.arange(n), h * (pairs == "setting")
        F, CR = self_adapted(draw, Fs[own], CRs[own], 0.9)
        names = "rand/1", "randrl/1", "current-to-rand/1"
        v = each_its_own(names, h, x, f, draw.donors(3, n), F, draw.uniform(n))
        masks = draw.binomial(*x.shape, CR), draw.exponential(*x.shape, CR), True
        u, fu, _ = run.evaluate(np.where(np.choose(h[:, None], masks), v, x), "reflect")
        won = fu <= f
        Fs[own], CRs[own] = np.where(won, F, Fs[own]), np.where(won, CR, CRs[own])
        counts = competed(counts, h, won)
        replace(won, (x, u), (f, fu))


def addsde(run, pull="printed", Q=15, variance=1e-6, optimum=0.0):
    def chaotic(y):
        orbit = [y := 4 * y * (1 - y) for _ in range(run.n)]
        return run.evaluate(run.low + (run.high - run.low) * np.array(orbit), generation=False)[:2]

    def now():
        return 0.9 - 0.7 * run.t**2, 0.2 + 0.7 * run.t**2, math.exp(-math.sqrt(run.g + 1))

    x, f = chaotic(run.draws("ask").uniform(run.dim))
    more = chaotic((x[-1] - run.low) / (run.high - run.low))
    x, f = np.concatenate([x, more[0]]), np.concatenate([f, more[1]])
    x, f = x[ranked(f)[: run.n]], np.sort(f)[: run.n]
    while True:
        draw, (F, CR, mu), best = run.draws("ask"), now(), x[f.argmin()]
        (a, b, c), w = (x[r] for r in draw.donors(3, run.n)), draw.uniform((run.n, 1))
        term = w * best - a if pull == "printed" else w * (best - a)
        v = mu * (a + F * (b - c)) + (1 - mu) * (a + F * term)
        u, fu, _ = run.evaluate(np.where(draw.binomial(*x.shape, CR), v, x), "redraw")
        replace(fu < f, (x, u), (f, fu))
        if run.g % Q == 0 and f.var() < variance and f.min() - optimum > 1e-6:
            draw, (F, _, mu), best, lowest = run.draws("ask"), now(), x[f.argmin()], f.min()
            a, b, c = (x[r] for r in draw.donors(3, run.n))
            v = mu * a + (1 - mu) * best + F * (1 + 0.5 * draw.normal(x.shape)) * (b - c)
            x, f, _ = run.evaluate(v, "redraw", generation=False)
            if lowest < f.min():
                worst = ranked(f)[-1]
                x[worst], f[worst] = best, lowest


def nmside(run, guide="elite", mutation="prbest"):
    (x, f, _), n, failures = run.first(), run.n, np.zeros(run.n)
    half, k = n // 2, int(nearest(n / 2))
    while True:
        draw = run.draws("ask")
        F = draw.uniform(n, 0.2, 0.9)
        if mutation != "prbest":
            v = mutants(mutation, x, f, draw.donors(3 if "rand" in mutation else 2, n), F)
        else:
            if guide == "elite":
                rank = draw.below(n, k)
            else:  # the law of the best of k distinct members
                beyond = [math.comb(n - j - 1, k) / math.comb(n, k) for j in range(n)]
                rank = np.sum(draw.uniform(n)[:, None] < beyond, axis=1)
            ranks = rank, draw.below(n, half), half + draw.below(n, n - half)
            p, good, bad = (x[ranked(f)[r]] for r in ranks)
            v = x + F[:, None] * (p - x + good - bad)
        taken = draw.binomial(*x.shape, 0.3 + 0.6 * run.t**0.25)
        u, fu, _ = run.evaluate(np.where(taken, v, x), "redraw")
        failures = np.where(fu <= f, 0, failures + 1)
        replace(fu <= f, (x, u), (f, fu))
        best, stagnant = x[f.argmin()].copy(), np.flatnonzero(failures >= 5)
        for start in range(0, len(stagnant), room := math.ceil(n / 4)):
            some = stagnant[start : start + room]
            x[some], f[some], _ = run.evaluate((x[some] + best) / 2, generation=False)
        failures[stagnant] = 0
