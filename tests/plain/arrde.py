"""ARRDE, with lists for its stores."""

import math

import numpy as np

from tests.plain.histories import pbest_mutants, store
from tests.plain.parts import lehmer, nearest, ranked, replace


def members_at(t, first, dim):
    least = max(4, dim / 2)
    if t <= 0.9:
        return nearest(
            least + (first - least) * (1 - t / 0.9) ** (1.17 + 2.075 * math.exp(-0.0567 * dim))
        )
    return nearest(least + (max(2 * dim, first / 4) - least) * ((1 - t) / 0.1) ** 2)


def outside(intervals, low, high, share):
    """The point at this share of the part of a range that no interval covers."""
    gaps, reached = [], low
    for start, end in [*sorted(intervals), (high, high)]:
        gaps += [(reached, start)] * int(start > reached)
        reached = max(reached, end)
    left = share * sum(end - start for start, end in gaps)
    for start, end in gaps:
        if left < end - start:
            return start + left
        left -= end - start
    return low + share * (high - low)


def arrde(run):
    draw, shape, low, high = run.draws("ask"), (run.n, run.dim), run.low, run.high
    cells = np.argsort(draw.uniform(shape), axis=0)
    x, f, _ = run.evaluate(
        low + (high - low) * (cells + draw.uniform(shape)) / run.n, generation=False
    )
    x, f = x[ranked(f)], np.sort(f)
    kind, count, spread, fresh = "first", 1, 1e-8, np.tile([0.3, 0.8], (6, 1))
    archive, M, k, filling = [], fresh.copy(), 0, False
    pool, record, trail, bank, ended = [], (math.inf, None), [(f[0], x[0].copy())], [], []
    while True:
        draw, n, t = run.draws("ask"), len(x), run.t if kind == "first" else 1
        anywhere, own = draw.below(n, 6), ranked(draw.uniform(6))
        centre, mean = M[anywhere if n > 6 else own[:n]].T
        F = np.minimum(draw.F(n, centre, 0.05), 0.7 if t < 0.54 else 1)
        CR = np.maximum(draw.CR(n, mean, 0.05), 0.7 if t < 0.225 else 0.6 if t < 0.45 else 0)
        v = pbest_mutants(draw, x, archive, x[draw.below(n, max(2, nearest(0.11 * n)))], F)
        u, shares = np.where(draw.binomial(*x.shape, CR), v, x), draw.uniform(x.shape)
        u = np.where(u < low, low + shares * np.minimum(low - u, high - low), u)
        u = np.where(u > high, high - shares * np.minimum(u - high, high - low), u)
        for i, j in np.ndindex(u.shape) if filling else ():
            u[i, j] = outside([(a[j], b[j]) for a, b in ended[-32:]], low[j], high[j], shares[i, j])
        u, fu, draw = run.evaluate(u)

        gains, leader = np.maximum(f - fu, 0) * (not filling), f[0]
        store(draw, archive, x, gains > 0, n)
        replace((fu <= f) | filling, (x, u), (f, fu))
        if gains.any():
            M[k] = 0.9 if k == 5 else (M[k] + [lehmer(F, gains), lehmer(CR, gains, -1)]) / 2
            k = (k + 1) % 6
        size, filling = members_at(run.t, run.n, run.dim), False
        x, f = x[ranked(f)[:size]], np.sort(f)[:size]
        del archive[size:]
        trail += [(f[0], x[0].copy())] * int(kind == "first" and f[0] < leader)
        converged, forced = bool(f.mean() and f.std() / abs(f.mean()) <= spread), size > len(x)
        if not (converged or forced):
            continue

        keys, is_record = draw.uniform(run.n), f[0] < record[0]
        if converged or kind == "first":
            pool = sorted([*pool, *zip(keys, f, x, strict=False)], key=lambda a: a[0])[: run.n]
            record = (f[0], x[0]) if f[0] <= record[0] else record
        bank += [M] * (kind != "restart")
        ended.append(np.clip([x.mean(0) - x.std(0), x.mean(0) + x.std(0)], low, high))
        archive, k = [], 0
        if not forced and (kind != "restart" or (not is_record and count < nearest(1 + 4 * run.t))):
            kind, count, spread, M, filling = "restart", count + 1, 1e-4, fresh.copy(), True
            continue
        spare = trail[::-1][: run.n]
        known = [pool[i][1:] for i in ranked(draw.uniform(len(pool)))] + spare
        known += [spare[i] for i in draw.below(run.n, len(spare))[len(known) :]]
        known[0] = record if forced and run.t > 0.9 else known[0]
        f, x = map(np.array, zip(*sorted(known[:size], key=lambda a: a[0]), strict=True))
        ring = np.vstack([bank[max(range(i, len(bank), 16))] for i in range(min(16, len(bank)))])
        M = np.take_along_axis(ring, draw.below((6, 2), len(ring)), axis=0)
        kind, count, spread = "refine", 0, 1e-6 * (run.t <= 0.9)
