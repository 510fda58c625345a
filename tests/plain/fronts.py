"""GDE3's selection, written from its description with no thought of speed."""

import numpy as np


def dominates(a, b):
    return np.all(a <= b) and np.any(a < b)


def fronts(values, rows):
    rows = list(rows)
    while rows:
        yield (front := [i for i in rows if not any(dominates(values[j], values[i]) for j in rows)])
        rows = [i for i in rows if i not in front]


def crowding(scaled):
    n, count = scaled.shape
    if count == 2:
        found = np.zeros(n)
        for column in scaled.T:
            order = np.argsort(column)
            found[order[1:-1]] += column[order[2:]] - column[order[:-2]]
    else:
        squares = ((scaled[:, None] - scaled[None]) ** 2).sum(axis=2)
        found = np.sort(squares, axis=1)[:, 1 : 1 + count].prod(axis=1)
    found[scaled.argmin(axis=0)] = np.inf
    return found


def survivors(values, violation, size):
    kept = []
    for front in fronts(values, np.flatnonzero(violation == 0)):
        low, span = values[front].min(axis=0), np.ptp(values[front], axis=0)
        while len(kept) + len(front) > size:
            front.pop(int(crowding((values[front] - low) / np.where(span, span, 1)).argmin()))
        kept += front
        if len(kept) == size:
            break
    others = [i for i in np.argsort(violation) if violation[i] > 0]
    return set(kept + others[: size - len(kept)])
