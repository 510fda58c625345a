"""Real problems of 6 to 30 variables with many basins. Each takes rows of points, in NumPy.

``HELD_OUT`` are those that nothing is tuned on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Real(NamedTuple):
    fun: Callable[[np.ndarray], np.ndarray]
    box: list[tuple[float, float]]


def coating(x: np.ndarray) -> np.ndarray:
    """The mean reflectance of glass in visible light, under layers of TiO₂ and SiO₂ in nm."""
    waves = np.linspace(400, 700, 16)
    field = np.ones((len(x), len(waves)), complex)
    current = 1.52 * field
    for layer, thickness in enumerate(x.T):
        index = (2.35, 1.46)[layer % 2]
        phase = 2 * np.pi * index * thickness[:, None] / waves
        cos, sin = np.cos(phase), 1j * np.sin(phase)
        field, current = cos * field + sin * current / index, index * sin * field + cos * current
    return np.mean(np.abs((field - current) / (field + current)) ** 2, axis=1)


def antenna(x: np.ndarray) -> np.ndarray:
    """The highest side lobe in dB of a symmetric line of antennas, from their gaps in waves."""
    places, sines = np.cumsum(x, axis=1) - x[:, :1] / 2, np.linspace(0.075, 1, 150)
    pattern = np.cos(2 * np.pi * places[:, :, None] * sines).mean(axis=1)
    return 20 * np.log10(np.abs(pattern).max(axis=1))


def packing(x: np.ndarray) -> np.ndarray:
    """Minus the least distance between points in a square: the packing of equal circles."""
    points = x.reshape(len(x), -1, 2)
    first, second = np.triu_indices(points.shape[1], 1)
    return -np.linalg.norm(points[:, first] - points[:, second], axis=2).min(axis=1)


_TOWNS = np.random.default_rng(0).random((60, 3))  # places, and demands


def depots(x: np.ndarray) -> np.ndarray:
    """The transport from depots to their nearest towns: Weber's problem with several sources."""
    offsets = x.reshape(len(x), -1, 1, 2) - _TOWNS[:, :2]
    return np.sqrt((offsets**2).sum(axis=3).min(axis=1)) @ _TOWNS[:, 2]


def wind_farm(x: np.ndarray) -> np.ndarray:
    """The share of power that wakes cost, by Jensen's model. Places are in rotor diameters."""
    points = x.reshape(len(x), -1, 2) @ [1, 1j]
    winds, shares = np.exp(1j * np.radians([0, 25, 70, 160, 200])), np.array([4, 2, 1, 1, 2]) / 10
    offsets = (points[:, :, None] - points[:, None])[..., None] / winds
    radius = 0.5 + 0.075 * np.abs(offsets.real)
    overlap = np.clip(radius + 0.5 - np.abs(offsets.imag), 0, 1) * (offsets.real > 0)
    deficit = np.sqrt(((overlap * 0.6 * (0.5 / radius) ** 2) ** 2).sum(axis=2))
    crowding = np.triu(np.maximum(2 - np.abs(offsets[..., 0]), 0), 1).sum(axis=(1, 2))
    return 1 - ((1 - deficit) ** 3).mean(axis=1) @ shares + crowding


def low_pass(x: np.ndarray) -> np.ndarray:
    """The worst miss of a recursive filter, from its gain and its zeros and poles in polar form."""
    angles = np.pi * np.r_[np.linspace(0, 0.3, 20), np.linspace(0.36, 1, 40)]
    z, response = np.exp(-1j * angles), 10.0 ** x[:, :1]
    for power, radius, angle in zip(
        [1, -1] * 9, x.T[1::2, :, None], x.T[2::2, :, None], strict=False
    ):
        response = (
            response * np.abs(1 - 2 * radius * np.cos(angle) * z + (radius * z) ** 2) ** power
        )
    return np.abs(response - (angles < 0.33 * np.pi)).max(axis=1)


def linkage(x: np.ndarray) -> np.ndarray:
    """How far a point on a four-bar linkage misses six points of a line, at six crank angles."""
    ground, crank, coupler, rocker, along, across, left, up, turn = x.T[:9, :, None]
    pin = crank * np.exp(1j * np.sort(x[:, 9:], axis=1))
    reach = np.abs(ground - pin) + 1e-9
    cosine = (coupler**2 + reach**2 - rocker**2) / (2 * coupler * reach)
    heading = (ground - pin) / reach * np.exp(1j * np.arccos(np.clip(cosine, -1, 1)))
    path = left + 1j * up + np.exp(1j * turn) * (pin + (along + 1j * across) * heading)
    jammed = np.maximum(np.abs(cosine) - 1, 0).sum(axis=1)
    return (np.abs(path - 20 - 1j * np.linspace(20, 45, 6)) ** 2).sum(axis=1) + 1e3 * jammed


def protein(x: np.ndarray) -> np.ndarray:
    """The energy of a folded chain in the plane, in Stillinger's AB model, from its bends."""
    oily = np.array([letter == "A" for letter in "ABBABBABABBAB"])
    bonds = np.exp(1j * np.cumsum(np.pad(x, ((0, 0), (1, 0))), axis=1))
    places, (first, second) = (
        np.pad(np.cumsum(bonds, axis=1), ((0, 0), (1, 0))),
        np.triu_indices(13, 2),
    )
    pull = np.where(oily[first] == oily[second], 0.5 + 0.5 * oily[first], -0.5)
    near = np.maximum(np.abs(places[:, first] - places[:, second]), 1e-3) ** -6
    return (1 - np.cos(x)).sum(axis=1) / 4 + 4 * (near**2 - pull * near).sum(axis=1)


_TURN: Any = (0, 2 * np.pi)
TUNED_ON = {
    "coating": Real(coating, [(0, 200)] * 10),
    "antenna": Real(antenna, [(0.25, 1.5)] * 12),
    "packing": Real(packing, [(0, 1)] * 22),
    "depots": Real(depots, [(0, 1)] * 16),
}
HELD_OUT = {
    "wind farm": Real(wind_farm, [(0, 8)] * 20),
    "filter": Real(low_pass, [(-4, 0), *[(0, 1), (0, np.pi), (0, 0.99), (0, np.pi)] * 3]),
    "linkage": Real(linkage, [(1, 60)] * 4 + [(-60, 60)] * 4 + [_TURN] * 7),
    "protein": Real(protein, [(-np.pi, np.pi)] * 11),
}
