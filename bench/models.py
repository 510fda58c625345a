"""Models to fit, each with a box and a way to draw true parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Family(NamedTuple):
    model: Callable[..., Any]  # of the parameters, x, and NumPy or JAX's
    x: np.ndarray
    box: list[tuple[float, float]]
    truths: list[tuple[float, float]]
    noise: float

    def curve(self, p: Any, x: Any) -> Any:
        return self.model(p, x, jnp)

    def drawn(self, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """True parameters and noisy data, a row for each fit."""
        random = np.random.default_rng(seed)
        truth = random.uniform(*np.transpose(self.truths), (count, len(self.box)))
        clean = np.array([self.model(p, self.x, np) for p in truth])
        return truth, clean + self.noise * random.normal(size=clean.shape)


def _sum_of(term: Callable[..., Any], size: int) -> Callable[..., Any]:
    def model(p: Any, x: Any, xp: Any) -> Any:
        return sum(term(*p[i : i + size], x, xp) for i in range(0, len(p), size))

    return model


def _damped(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t)


def _peak(p: Any, x: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def _logistic(p: Any, x: Any, xp: Any) -> Any:
    return p[0] + p[1] / (1 + xp.exp(-(x - p[2]) / p[3]))


def _chirp(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * xp.sin(p[1] * t + p[2] * t**2 + p[3])


def _line_on_decay(p: Any, x: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * x) + p[2] * xp.exp(-0.5 * ((x - p[3]) / p[4]) ** 2)


_PEAKS = _sum_of(lambda a, at, wide, x, xp: a * xp.exp(-0.5 * ((x - at) / wide) ** 2), 3)
_LINES = _sum_of(lambda a, at, wide, x, xp: a / (1 + ((x - at) / wide) ** 2), 3)
_TONES = _sum_of(lambda a, rate, phase, t, xp: a * xp.sin(rate * t + phase), 3)
_DECAYS = _sum_of(lambda a, rate, t, xp: a * xp.exp(-rate * t), 2)
_DAMPED = [(0.5, 2.0), (0.1, 1.0), (1.0, 8.0)]
_UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 30, 40))

EASY = {
    "damped oscillation": Family(_damped, np.linspace(0, 4, 24), _DAMPED, _DAMPED, 0.01),
    "peak on a level": Family(
        _peak,
        np.linspace(0, 10, 60),
        [(0, 10), (0, 10), (0.1, 5), (-2, 2)],
        [(2, 5), (3, 7), (0.5, 1.5), (-1, 1)],
        0.1,
    ),
    "narrow peak in a wide box": Family(
        _LINES,
        np.linspace(0, 20, 60),
        [(0, 50), (0, 20), (0.01, 20)],
        [(1, 5), (2, 18), (0.25, 0.6)],
        0.1,
    ),
    "logistic": Family(
        _logistic,
        np.linspace(0, 10, 48),
        [(-5, 5), (0, 20), (0, 10), (0.05, 5)],
        [(-1, 1), (3, 10), (3, 7), (0.4, 1)],
        0.1,
    ),
}
HARD = {
    "four peaks": Family(
        _PEAKS,
        np.linspace(0, 10, 200),
        [(0, 10), (0, 10), (0.05, 3)] * 4,
        [side for at in (2.5, 4, 5.5, 7) for side in [(1, 4), (at - 0.2, at + 0.2), (0.35, 0.6)]],
        0.05,
    ),
    "weak tone": Family(
        _TONES,
        np.linspace(0, 10, 200),
        [(0, 10), (0.5, 40), (0, 6.3)] * 2,
        [(3, 5), (5, 15), (1, 5), (0.1, 0.2), (18, 35), (1, 5)],
        0.1,
    ),
    "three exponentials": Family(
        _DECAYS,
        np.linspace(0, 10, 200),
        [(0, 100), (0, 100)] * 3,
        [(1, 3), (0.1, 0.3), (2, 5), (1, 2), (3, 8), (6, 12)],
        0.01,
    ),
    "chirp": Family(
        _chirp,
        np.linspace(0, 5, 200),
        [(0, 5), (0, 30), (0, 5), (0, 6.3)],
        [(1, 2), (5, 20), (1, 4), (1, 5)],
        0.3,
    ),
    "narrow line on a decay": Family(
        _line_on_decay,
        np.linspace(0, 100, 400),
        [(0, 100), (0, 1), (0, 20), (0, 100), (0.1, 10)],
        [(20, 50), (0.02, 0.05), (1, 2), (10, 90), (0.3, 0.5)],
        0.2,
    ),
    "small line beside two": Family(
        _LINES,
        np.linspace(0, 20, 200),
        [(0, 20), (0, 20), (0.05, 5)] * 3,
        [(5, 9), (5, 6), (0.4, 1), (5, 9), (7, 8), (0.4, 1), (0.3, 0.5), (12, 18), (0.2, 0.4)],
        0.05,
    ),
    "tone at uneven times": Family(
        _TONES, _UNEVEN, [(0, 5), (0.1, 20), (0, 6.3)], [(1, 2), (2, 18), (1, 5)], 0.4
    ),
    "tone at twelve times": Family(
        _TONES, _UNEVEN[:24:2], [(0, 5), (0.1, 6), (0, 6.3)], [(1, 2), (1, 5), (1, 5)], 0.2
    ),
}
