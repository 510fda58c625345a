"""Whole runs, point by point, against plain NumPy versions that are fed the same draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.numerics.random import Stream
from tests.helpers import cases
from tests.plain import comparators, histories, papers
from tests.plain.parts import Draws, Finished, Run

LOW, HIGH = np.array([-3.0, -1, 0, -2]), np.array([2.0, 4, 3, 2])


def terraces(x):
    """Rugged, of either sign, with ties, and lowest near a bound: every rule gets its turn."""
    z = x - [1.8, 0, 0.1, 0.5]
    return np.round(np.sum(z**2 + np.sin(9 * z) + np.sin(300 * z) / 4, axis=1), 1) + 0.05


class Shadow(Run):
    """A run that takes a ``Solver``'s random words, and insists on its points."""

    def __init__(self, algorithm, budget):
        super().__init__(terraces, LOW, HIGH, algorithm.population, budget)
        self.solver = jaxde.Solver(algorithm, jaxde.Bounds(LOW, HIGH), max_evals=budget)
        self.state = self.solver.init(5)

    def draws(self, purpose):
        stream = Stream(jnp.asarray(self.state.key), float, purpose)
        return Draws(lambda count: np.asarray(stream.bits(256), np.int64)[:count])

    def settle(self, points, generation):
        asked, counts = jax.device_get(
            (self.solver.ask(self.state)[0], self.solver.mask(self.state))
        )
        # Deviates are drawn in single precision.
        np.testing.assert_allclose(asked[counts], points, atol=2e-5, err_msg=f"after {self.spent}")
        self.state = self.solver.tell(self.state, terraces(asked))
        assert self.state.nit == self.g + generation or self.solver.done(self.state)
        return asked[counts]


def variant(plain, **fixed):
    return functools.partial(plain, **fixed)


PLAIN = {
    "dn-dade": papers.dn_dade,
    "dn-de": variant(papers.dn_dade, adaptive=False),
    "dade": variant(papers.dn_dade, elite=None),
    "dnc-dade": variant(papers.dn_dade, elite="constant"),
    "ade": papers.ade,
    "comp3jde": papers.comp3jde,
    "addsde": papers.addsde,
    "nmside": papers.nmside,
    "de": comparators.de,
    "jde": comparators.jde,
    "sade": comparators.sade,
    "epsde": comparators.epsde,
    "b6e6rl": comparators.b6e6rl,
    "deahcspx": comparators.deahcspx,
    "capso-approx": comparators.capso,
    "hsde-approx": comparators.hsde,
    "jade": histories.jade,
    "shade": histories.shade,
    "l-shade": histories.l_shade,
    "jso": histories.jso,
    "lshade-cnepsin": histories.cnepsin,
    "l-srtde": histories.l_srtde,
    "rdex": variant(histories.l_srtde, rdex=True),
}
OPTIONS = [
    ("dn-dade", {"variance_floor": 0.0}),
    ("ade", {"schedule": "smooth"}),
    ("comp3jde", {"pairs": "member"}),
    ("addsde", {"variance": 0.5, "optimum": -9.0}),  # so that it is disturbed
    ("addsde", {"pull": "difference", "Q": 4, "variance": 9.0, "optimum": -3.0}),
    ("nmside", {"guide": "tournament"}),
    ("nmside", {"mutation": "current-to-best/1"}),
    ("de", {"strategy": "rand-to-best/1/exp"}),
    ("de", {"strategy": "current-to-rand/1"}),
    ("epsde", {"variant": "coded"}),
    ("jade", {"p": 0.3}),
    ("jade", {"archive": False}),
]


@pytest.mark.parametrize(
    "case",
    cases([(name, {}) for name in PLAIN] + OPTIONS, slow=[("l-srtde", {}), ("rdex", {})]),
    ids=lambda case: "{}-{}".format(*case),
)
def test_every_point_is_the_plain_versions(case):
    name, options = case
    run = Shadow(jaxde.algorithms.get(name, population=26, **options), budget=1801)
    with pytest.raises(Finished):
        PLAIN[name](run, **options)
    assert run.t > 0.75


def test_every_published_algorithm_has_a_plain_version():
    assert set(jaxde.algorithms.names()) - set(PLAIN) == {"auto"}
