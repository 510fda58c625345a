"""The random numbers that make an instance of a BBOB function: those of COCO's generator."""

import math
from typing import NamedTuple

import numpy as np

_MODULUS = 2**31 - 1
LAST = 200_000  # the instance beyond which COCO's seeds would soon overflow


def uniform(seed: int, count: int) -> np.ndarray:
    """Park and Miller's generator, with the shuffle of Bays and Durham."""
    states = [seed]
    for _ in range(40 + count):
        states.append(16807 * states[-1] % _MODULUS)
    table, drawn = states[40:8:-1], [states[40]]
    for state in states[41:]:
        slot = drawn[-1] // 67108865
        drawn.append(table[slot])
        table[slot] = state
    return np.array(drawn[1:]) / _MODULUS


def normal(seed: int, count: int) -> np.ndarray:
    """Box and Muller's deviates from those."""
    size, turn = uniform(seed, 2 * count).reshape(2, count)
    return np.sqrt(-2 * np.log(size)) * np.cos(2 * np.pi * turn)


class Instance(NamedTuple):
    """What follows from a seed, with so many variables."""

    seed: int
    dim: int

    @classmethod
    def of(cls, number: int, instance: int, dim: int) -> "Instance":
        """F4 and F18 share the seeds of the functions that they vary."""
        return cls({4: 3, 18: 17}.get(number, number) + 10_000 * instance, dim)

    @property
    def other(self) -> "Instance":
        """The source of a second rotation."""
        return self._replace(seed=self.seed + 1_000_000)

    def optimum(self) -> float:
        """The least value."""
        ratio = normal(self.seed, 1)[0] / normal(self.seed + 1, 1)[0]
        return float(np.clip(math.floor(1e4 * ratio + 0.5) / 100, -1000, 1000))

    def centre(self) -> np.ndarray:
        """The minimiser, for most functions."""
        x = 8 * np.floor(1e4 * uniform(self.seed, self.dim)) / 1e4 - 4
        return np.where(x == 0, -1e-5, x)

    def rotation(self) -> np.ndarray:
        """An orthogonal matrix, for a product from the right."""
        q, r = np.linalg.qr(normal(self.seed, self.dim**2).reshape(self.dim, self.dim).T)
        return (q * np.sign(np.diag(r))).T

    def stretch(self, condition: float) -> np.ndarray:
        """The diagonal of the report's Λ."""
        return condition ** np.linspace(0, 0.5, self.dim)

    def skew(self, condition: float) -> np.ndarray:
        """A stretch between the two rotations."""
        return self.rotation() * self.stretch(condition) @ self.other.rotation()
