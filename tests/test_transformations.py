"""No program with a search inside ends the process, or needs the kernels to be right."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests import transformations
from tests.helpers import BOX, OPTIMISED, cases, python, solve, sphere

SAMPLES = [range(5, 6), range(6, 7), *(range(first, first + 6) for first in range(7, 31, 6))]


@pytest.mark.parametrize("seeds", cases(SAMPLES, slow=SAMPLES[1:]), ids=str)
def test_generated_programs(seeds):
    assert not list(transformations.faults(seeds, OPTIMISED, every=False))


def test_an_abort_is_noticed(tmp_path, monkeypatch):
    def aborting(*_, **options):
        return python("-c", "import os; os.abort()", cwd=tmp_path)

    monkeypatch.setattr(transformations, "python", aborting)
    assert "the process ended" in next(transformations.faults([0]))[2]


def test_a_parameter_can_be_swept():
    def lowest(F):
        return solve(
            sphere, algorithm=jaxde.algorithms.get("de", population=30, F=F), max_evals=150
        )

    found = jax.vmap(lowest)(jnp.array([0.5, 0.9])).fun
    np.testing.assert_allclose(found, [lowest(0.5).fun, lowest(0.9).fun])


@pytest.mark.parametrize("name", cases(["de", "auto", "l-srtde"], slow=["auto", "l-srtde"]))
def test_a_users_program_holds_no_attribute_of_xlas(name):
    def search(seed):
        options = {"algorithm": name, "seed": seed}
        return jaxde.minimize(lambda x: jnp.cos(x).sum(), BOX * 6, **options).fun

    text = jax.jit(search).lower(0).as_text()
    assert "stablehlo.while" in text and not re.search("frontend_attributes|inlineable", text)
