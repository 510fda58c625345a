"""The evolution strategies, sample by sample, from their papers' formulas.

Each is given a state's fields as a dict, its deviates, and a function of the samples. It changes
the dict, and returns the samples.
"""

import math

import numpy as np
from scipy import linalg, optimize, stats


def chi(D):
    return math.sqrt(D) * (1 - 1 / (4 * D) + 1 / (21 * D**2))


def path(p, c, mu, x):
    return (1 - c) * p + math.sqrt(c * (2 - c) * mu) * x


def shared(values, table):
    """Each value's entry of a table by rank. Equals get the mean of theirs."""
    low, high = (stats.rankdata(values, way).astype(int) for way in ("min", "max"))
    return np.array([table[a - 1 : b].mean() for a, b in zip(low, high, strict=True)])


def cr_fm_nes(s, half, fun):
    z = np.vstack([half, -half])
    (lam, D), n = z.shape, s["v"] @ s["v"]
    u, gamma = s["v"] / math.sqrt(n), 1 + n
    y = z + (math.sqrt(gamma) - 1) * np.outer(z @ u, u)
    x = s["mean"] + s["sigma"] * s["scale"] * s["d"] * y
    table = np.maximum(0, math.log(lam / 2 + 1) - np.log(np.arange(1, lam + 1)))
    mu, o = table.sum() ** 2 / (table @ table), shared(fun(x), table)
    w = o / o.sum() - 1 / lam
    s["path"] = path(s["path"], (mu + 2) / (D + mu + 5), mu, w @ z)
    if (length := linalg.norm(s["path"])) >= chi(D):
        a = optimize.brentq(lambda a: (1 + a * a) * math.exp(a * a / 2) - 0.24 * (D + 10), 0, 10)
        o = o * np.exp(a * min(1, math.sqrt(lam / D)) * linalg.norm(z, axis=1))
        w, eta = o / o.sum() - 1 / lam, 1
    elif length >= 0.1 * chi(D):
        eta = math.tanh((0.024 * lam + 0.7 * D + 20) / (D + 12))
    else:
        eta = 2 * math.tanh((0.025 * lam + 0.75 * D + 10) / (D + 4))
    delta = s["d"] * (w @ y)
    s["mean"] = s["mean"] + s["sigma"] * s["scale"] * delta
    s["trail"] = path(s["trail"], (4 + mu / D) / (D + 4 + 2 * mu / D), mu, delta)

    c1, q = (D - 5) / (3 * ((D + 1.3) ** 2 + mu)), u**2
    omega = np.append(math.tanh((min(0.02 * lam, 3 * math.log(D)) + 5) / (0.23 * D + 25)) * w, c1)
    alpha = min(1, math.sqrt(n * n + (2 * gamma - math.sqrt(gamma)) / q.max()) / (2 + n))
    b = 2 * alpha**2 - (1 - alpha**2) * n * n / gamma
    fisher = np.diag(2 - (b + 2 * alpha**2) * q) + b * np.outer(q, q)
    dv, dd = np.zeros((2, D))
    for weight, row in zip(omega, [*y, s["trail"] / s["d"]], strict=True):
        along = row @ u
        t = along * row - (along**2 + gamma) * u / 2
        k = row**2 - n / gamma * along * row * u - 1
        k = linalg.solve(fisher, k - alpha / gamma * ((2 + n) * u * t - n * (u @ t) * q))
        dv, dd = dv + weight * (t - alpha * ((2 + n) * u * k - (q @ k) * u)), dd + weight * k
    theta = min(1, 0.1 / np.abs(dd).max(), n / (2 * linalg.norm(dv)))
    s["v"], d = s["v"] + theta * dv / math.sqrt(n), s["d"] * (1 + theta * dd)
    s["d"] = d / (d.prod() ** 2 * (1 + s["v"] @ s["v"])) ** (1 / (2 * D))
    s["sigma"] = s["sigma"] * math.exp(eta * (w @ (z**2).sum(axis=1)) / (2 * D))
    return x


def pgpe(s, z, fun):
    """With Adam at a rate of 0.01."""
    x = np.vstack([s["mean"] + s["sigma"] * z, s["mean"] - s["sigma"] * z])
    a, b = (0.5 - (stats.rankdata(fun(x)) - 1) / (len(x) - 1)).reshape(2, -1)
    G, g = s["sigma"] * ((a - b) @ z) / len(x), s.get("g", 0) + 1
    s.update(g=g, M=0.9 * s.get("M", 0) + 0.1 * G, S=0.999 * s.get("S", 0) + 0.001 * G**2)
    step = s["M"] / (1 - 0.9**g) / (np.sqrt(s["S"] / (1 - 0.999**g)) + 1e-8)
    s["mean"] = s["mean"] + 0.01 * step
    s["sigma"] = s["sigma"] * (1 + np.clip(0.1 * ((a + b) @ (z**2 - 1)) / len(x), -0.2, 0.2))
    return x


def cma_es(s, z, fun):
    """M ← M (I + c1/2 (pp' - I) + cμ/2 (Σ w zz' - Σw I)), with samples m + σ M z."""
    (lam, D), M = z.shape, s["shape"].T
    x = s["mean"] + s["sigma"] * s["scale"] * (z @ M.T)
    z = z[np.argsort(fun(x), kind="stable")]
    raw = math.log((lam + 1) / 2) - np.log(np.arange(1, lam + 1))
    good, bad = (w / w.sum() for w in (np.maximum(raw, 0), np.maximum(-raw, 0)))
    mu = 1 / (good @ good)
    c1, cs = 2 / ((D + 1.3) ** 2 + mu), (mu + 2) / (D + mu + 5)
    cm = min(1 - c1, 2 * (mu - 1.75 + 1 / mu) / ((D + 2) ** 2 + mu))
    against = min(1 + c1 / cm, 1 + 2 / (bad @ bad) / (mu + 2), (1 - c1 - cm) / (D * cm))
    s["mean"] = s["mean"] + s["sigma"] * s["scale"] * (M @ (good @ z))
    p = s["path"] = path(s["path"], cs, mu, good @ z)
    outer = sum(
        (w - against * v * D / (row @ row)) * np.outer(row, row)
        for w, v, row in zip(good, bad, z, strict=True)
    )
    one = np.eye(D)
    s["shape"] = (
        M @ (one + c1 / 2 * (np.outer(p, p) - one) + cm / 2 * (outer - (1 - against) * one))
    ).T
    damping = 1 + cs + 2 * max(0, math.sqrt((mu - 1) / (D + 1)) - 1)
    s["sigma"] = s["sigma"] * math.exp(min(1, cs / damping * (linalg.norm(p) / chi(D) - 1)))
    return x


PLAIN = {"cma-es": cma_es, "cr-fm-nes": cr_fm_nes, "pgpe": pgpe}
