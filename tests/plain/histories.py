"""JADE and its descendants, which learn F and CR from successes."""

import math

import numpy as np

from tests.plain.parts import Finished, lehmer, nearest, ranked, replace


def pbest_mutants(draw, x, archive, guides, F, K=None):
    n, pool = len(x), np.array([*x, *archive])
    (r1,) = draw.donors(1, n)
    (r2,) = draw.others(1, len(pool), enumerate(r1))
    return x + (F if K is None else K)[:, None] * (guides - x) + F[:, None] * (x[r1] - pool[r2])


def store(draw, archive, x, beaten, capacity):
    for parent, slot in zip(x[beaten], draw.below(len(x), capacity)[beaten], strict=True):
        if len(archive) < capacity:
            archive.append(parent)
        else:
            archive[slot] = parent


def jade(run, archive=True, p=0.05):
    (x, f, _), n, beaten, mu_F, mu_CR = run.first(), run.n, [], 0.5, 0.5
    while True:
        draw = run.draws("ask")
        F, CR = draw.F(n, mu_F), draw.CR(n, mu_CR)
        v = pbest_mutants(draw, x, beaten, x[ranked(f)[draw.below(n, max(2, nearest(p * n)))]], F)
        u, fu, draw = run.evaluate(np.where(draw.binomial(*x.shape, CR), v, x), "midpoint", x)
        won = fu < f
        if archive:
            store(draw, beaten, x, won, n)
        if won.any():
            mu_F, mu_CR = 0.9 * mu_F + 0.1 * lehmer(F, won), 0.9 * mu_CR + 0.1 * CR[won].mean()
        replace(won, (x, u), (f, fu))


def shade(run, H=100):
    (x, f, _), n, archive, M, k = run.first(), run.n, [], np.full((H, 2), 0.5), 0
    while True:
        draw = run.draws("ask")
        centre, mean = M[draw.below(n, H)].T
        F, CR = draw.F(n, centre), draw.CR(n, mean)
        elite = nearest(n * draw.uniform(n, 2 / n, 0.2))
        v = pbest_mutants(draw, x, archive, x[ranked(f)[draw.below(n, elite)]], F)
        u, fu, draw = run.evaluate(np.where(draw.binomial(*x.shape, CR), v, x), "midpoint", x)
        gains = np.maximum(f - fu, 0)
        store(draw, archive, x, fu < f, n)
        if gains.any():
            M[k], k = (lehmer(F, gains), np.average(CR, weights=gains)), (k + 1) % H
        replace(fu <= f, (x, u), (f, fu))


class Shrinking:
    """A sorted population that falls linearly to four, with its archive."""

    def __init__(self, run, rate):
        x, f, _ = run.first()
        self.run, self.rate, self.x, self.f, self.archive = run, rate, x[ranked(f)], np.sort(f), []

    def judge(self, trials, ties_win=True):
        """Evaluate, select and shrink. Gives the gains."""
        run, x, f = self.run, self.x, self.f
        u, fu, draw = run.evaluate(trials, "midpoint", x)
        gains, size = np.maximum(f - fu, 0), nearest(run.n + (4 - run.n) * run.t)
        store(draw, self.archive, x, fu < f, nearest(self.rate * len(x)))
        replace(fu <= f if ties_win else fu < f, (x, u), (f, fu))
        self.x, self.f = x[ranked(f)[:size]], np.sort(f)[:size]
        del self.archive[nearest(self.rate * size) :]
        return gains


def l_shade(run):
    members, M, k = Shrinking(run, 2.6), np.full((6, 2), 0.5), 0
    while True:
        draw, x, n = run.draws("ask"), members.x, len(members.x)
        centre, mean = M[draw.below(n, 6)].T
        F, CR = draw.F(n, centre), draw.CR(n, mean)
        v = pbest_mutants(draw, x, members.archive, x[draw.below(n, max(2, nearest(0.11 * n)))], F)
        gains = members.judge(np.where(draw.binomial(*x.shape, CR), v, x))
        if gains.any():
            M[k], k = (lehmer(F, gains), -1 if M[k, 1] < 0 else lehmer(CR, gains, -1)), (k + 1) % 6


def jso(run):
    members, M, k = Shrinking(run, 1.0), np.tile([0.3, 0.8], (5, 1)), 0
    while True:
        draw, x, n, t = run.draws("ask"), members.x, len(members.x), run.t
        centre, mean = np.array([*M[:4], (0.9, 0.9)])[draw.below(n, 5)].T
        F = np.minimum(draw.F(n, centre), 0.7 if t < 0.6 else 1)
        CR = np.maximum(draw.CR(n, mean), 0.7 if t < 0.25 else 0.6 if t < 0.5 else 0)
        elite = max(2, nearest(0.25 * (1 - t / 2) * n))
        (pbest,) = draw.others(1, elite, [[i] if t < 0.5 else [] for i in range(n)])
        weighted = F * (0.7 if t < 0.2 else 0.8 if t < 0.4 else 1.2)
        v = pbest_mutants(draw, x, members.archive, x[pbest], F, weighted)
        gains = members.judge(np.where(draw.binomial(*x.shape, CR), v, x))
        if gains.any():
            M[k], k = (M[k] + [lehmer(F, gains), lehmer(CR, gains, -1)]) / 2, (k + 1) % 5


def cnepsin(run, LP=20):
    members, M, k, log = Shrinking(run, 1.4), np.full((5, 3), 0.5), 0, []
    G, spent, size = 0, run.n, run.n
    while spent < run.budget:
        G, spent = G + 1, spent + size
        size = max(4, nearest(run.n + (4 - run.n) * spent / run.budget))
    while len(members.x) > 2 * run.dim:  # with fewer, the neighbours leave the axes open
        draw, x, n, g = run.draws("ask"), members.x, len(members.x), run.g + 1
        centre, mean, pitch = M[draw.below(n, 5)].T
        CR, frequency, second = draw.CR(n, mean), draw.F(n, pitch), draw.chance((), 0.5)
        if g > LP:
            successes, trials = np.sum(log[-LP:], axis=0).T
            second = not successes[0] / trials[0] > successes[1] / trials[1]
        F = draw.F(n, centre)
        if run.t <= 0.5:
            F = (np.sin(2 * np.pi * frequency * g) * g / G * second + 1) / 2
        v = pbest_mutants(draw, x, members.archive, x[draw.below(n, max(2, nearest(0.11 * n)))], F)
        v, taken, B = run.repaired("midpoint", v, x), draw.binomial(*x.shape, CR), np.eye(run.dim)
        if draw.chance((), 0.4):
            near = ranked(np.linalg.norm(x - x[0], axis=1))[: nearest(n / 2)]
            B = np.linalg.eigh(np.cov(x[near].T))[1]
        gains = members.judge(np.where(taken, v @ B, x @ B) @ B.T, ties_win=False)
        log.append([(1, 2), (np.sum(gains > 0), n)][:: 1 if second else -1])
        if gains.any():
            rate = -1 if M[k, 1] < 0 else lehmer(CR, gains, -1)
            M[k], k = (lehmer(F, gains), rate, lehmer(frequency, gains)), (k + 1) % 5
    raise Finished


def first_free(draws, size, *taken):
    """For each trial the first draw that is not taken. After four, the next free index."""
    found = []
    for own, *others in zip(draws, *taken, strict=True):
        found.append(next(j for j in [*own, *(own[-1] + [1, 2]) % size] if j not in others))
    return np.array(found)


def l_srtde(run, rdex=False):
    x, f, _ = run.first()
    T, fT = x[ranked(f)], np.sort(f)
    X, fX, w, SR, M, k, rho = T.copy(), fT.copy(), 0, 0.5, np.ones((5, 2)), 0, 0.7
    while True:
        n, order, record, first = len(X), ranked(fX), [], w
        for m in filter(None, np.diff(np.arange(9) * n // 8)):
            draw = run.draws("ask")
            mean, c = M[draw.below(m, 5), 1], draw.below(m, n)
            (pb,) = draw.others(1, max(2, math.floor(0.7 * n * math.exp(-7 * SR))), c[:, None])
            # The fraction of an exponential deviate has the density exp(-3 share) on (0, 1).
            shares = -np.log(draw.uniform((m, 4), bits=23)) / 3 % 1
            r1 = first_free(order[(shares * n).astype(int)], n, pb)
            (r2,) = draw.others(1, n, zip(pb, r1, strict=True))
            F, CR = 0.4 + 0.25 * math.tanh(5 * SR) + 0.02 * draw.normal(m), draw.CR(m, mean, 0.05)
            ordered = np.zeros(m, bool)
            if rdex:
                ordered = draw.chance(m, rho) & (run.t >= 0.7)
                late = ordered_choices(draw, run, order, c, M)
                pb, r1, r2, F, CR = map(np.where, [ordered] * 5, late, (pb, r1, r2, F, CR))
            trio = np.array([T[pb], X[r1], T[r2]])
            for i in np.flatnonzero(ordered):
                trio[:, i] = trio[ranked([fT[pb[i]], fX[r1[i]], fT[r2[i]]]), i]
            v, rest = X[c] + F[:, None] * (trio[0] - X[c] + trio[1] - trio[2]), X[c]
            jumps = draw.chance(m, 0.4) if rdex else None
            taken = draw.binomial(*v.shape, CR)
            if rdex:
                rest = rest + jumps[:, None] * 0.0005 * (run.high - run.low) * draw.cauchy(v.shape)
            last = m + sum(len(part[0]) for part in record) == n
            u, fu, _ = run.evaluate(np.where(taken, v, rest), "redraw", generation=last)
            record.append((u, fu, fu <= fX[c], np.maximum(fX[c] - fu, 0), taken, F, ordered))
            for i in np.flatnonzero(fu <= fX[c]):
                X[w], fX[w], w = u[i], fu[i], (w + 1) % n
        u, fu, won, gains, taken, F, ordered = map(np.concatenate, zip(*record, strict=True))
        SR, size = won.mean(), max(4, math.floor(run.n + (4 - run.n) * run.t))
        stay, w = np.sort(ranked(fX)[:size]), w % size
        new = np.sort((first + np.arange(won.sum())) % n)  # equal values keep the ring's order
        T, fT = np.concatenate([T, X[new]]), np.concatenate([fT, fX[new]])
        X, fX, T, fT = X[stay], fX[stay], T[ranked(fT)[:size]], np.sort(fT)[:size]
        if won.any():
            rate = (M[k, 1] + lehmer(taken.mean(axis=1), gains, 1)) / 2
            M[k], k = (lehmer(F, gains, 1), rate), (k + 1) % 5
        both = gains[ordered].any() and gains[~ordered].any()
        rho = gains[ordered].sum() / gains.sum() if both else 0.7


def ordered_choices(draw, run, order, c, M):
    """RDEx's pb, r1, r2, F and CR."""
    n, m = len(order), len(c)

    def ranks(among):
        return draw.weighted((m, 4), n - np.arange(among))

    elite = max(2, math.floor(0.17 * n * (1 - run.t / 2)))
    pb = first_free(ranks(elite), elite, c)
    r1 = first_free(order[ranks(n)], n, pb)
    r2 = first_free(ranks(n), n, pb, r1)
    centre, mean = np.array([*M, (0.9, 0.9)])[draw.below(m, 6)].T
    return pb, r1, r2, draw.F(m, centre), draw.CR(m, mean)
