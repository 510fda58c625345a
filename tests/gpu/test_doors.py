"""Each front door on the card, against a known answer."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxde
from jaxde import cli
from tests.gpu.card import on_cpu
from tests.helpers import BOX, assert_same, solve, sphere

T = np.linspace(0, 4, 40)


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t)


def measured(count):
    noise = np.random.default_rng(0).normal(0, 0.02, (count, len(T)))
    return decay([1.5, 0.6, 4.0], T, np) + noise


def curve_fit(y):
    p, covariance = optimize.curve_fit(lambda t, *p: decay(p, t, np), T, y, [1.5, 0.6, 4.0])
    return p, np.sqrt(np.diag(covariance))


def test_the_default_with_a_constraint(precision):
    found = jaxde.minimize(sphere, BOX * 2, constraints=lambda x: x @ x - 1, runs=4, max_evals=8000)
    assert found.success.all()
    np.testing.assert_allclose(found.x, 0.5, atol=2e-3)


def test_named_variables_with_a_history_and_a_target():
    space = {"n": jaxde.Integer(1, 9), "rate": jaxde.Real(1e-4, 1, log=True)}

    def cost(p):
        return (p["n"] - 4) ** 2 + jnp.log10(p["rate"] / 0.02) ** 2

    found = solve(cost, space, target=1e-6, history=True, runs=3)
    assert (found.x["n"] == 4).all() and (found.status == jaxde.Status.TARGET).all()
    assert_same(found.history["fun"][:, -1], found.fun)
    assert (np.diff(found.history["fun"]) <= 0).all()


@pytest.mark.parametrize("noisy", [True, "shared"])
def test_noise(noisy):
    def shaky(x, key):
        return sphere(x) + 0.1 * jax.random.normal(key)

    with jax.enable_x64(False):
        found = solve(shaky, noisy=noisy, runs=30, max_evals=6000)
    true = np.sum((found.x - 1) ** 2, axis=1)
    assert (found.nfev == 6000).all() and np.median(true) < 0.02
    assert abs(np.mean(found.fun - true)) < 0.015  # the value is unbiased


def test_inside_jit_vmap_and_grad(precision):
    def lowest(centre):
        found = solve(lambda x: sphere(x, centre) + centre**2)
        return found.fun + found.x.sum()

    centres = jnp.linspace(-2, 2, 5)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lowest)))(centres)
    np.testing.assert_allclose(values, centres**2 + 2 * centres, atol=5e-3)
    np.testing.assert_allclose(slopes, 2 * centres + 2, atol=5e-3)


def test_a_solver_in_a_scan_retraces_the_cpus(precision):
    solver = jaxde.Solver("jde", BOX * 2)

    def five_steps():
        steps = jax.lax.scan(lambda s, _: (solver.step(s, sphere), None), solver.init(3), length=5)
        return solver.result(steps[0])

    here, there = five_steps(), on_cpu(five_steps)
    assert here.nfev == there.nfev == 500
    np.testing.assert_allclose(here.population, there.population, atol=1e-4)


def test_a_front(precision):
    front = jaxde.pareto(lambda x: jnp.stack([x @ x, sphere(x, 2)]), BOX, size=40)
    assert len(front.values) == 40
    detours = np.sqrt(front.values).sum(axis=1) - 8**0.5  # the front joins the two minima
    assert np.median(detours) < 0.01 and detours.min() > -1e-5 and detours.max() < 0.2


def test_a_fit(precision):
    (y,), box = measured(1), [(0, 5), (0, 3), (1, 9)]
    found = jaxde.fit(decay, T, y, box)
    np.testing.assert_allclose([found.params, found.stderr], curve_fit(y), 1e-3)


def test_many_fits_side_by_side():
    data, box = measured(20), [(0, 5), (0, 3), (1, 9)]
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(lambda y: jaxde.fit(decay, T, y, box)))(data)
    expected = np.swapaxes([*map(curve_fit, data)], 0, 1)
    np.testing.assert_allclose([found.params, found.stderr], expected, 2e-3)


def test_a_network_that_holds_a_key():
    inputs = np.random.default_rng(0).normal(size=(64, 30))
    wanted = inputs @ np.random.default_rng(1).normal(size=(30, 8)) / 6

    def loss(net):
        kept = jax.random.bernoulli(net["key"], 0.9, inputs.shape[:1])[:, None]
        return jnp.mean(kept * (inputs @ net["weights"] - wanted) ** 2)

    with jax.enable_x64(False):
        start = {"weights": jnp.full((30, 8), 0.1), "key": jax.random.key(0)}
        found = jaxde.minimize(loss, x0=start, max_evals=40_000, gradient=False)
        assert found.fun < 0.05 * loss(start)
        assert on_cpu(loss, jax.device_get(found.x)) == pytest.approx(float(found.fun), 1e-2, 1e-6)


def test_a_study_opens_on_a_cpu(tmp_path):
    def errors():
        study = jaxde.study.compare("jde", "cec2005-f2", dim=10, runs=8, out=tmp_path)
        return study.errors("jde", "cec2005-f2")

    assert (here := errors()).max() < 1e-3
    assert_same(on_cpu(errors), here)


def test_the_command_line(capsys):
    assert cli.main("run cec2005-f9 --dim 10 --algorithm dn-dade --runs 8 --json".split()) == 0  # noqa: SIM905
    found = json.loads(capsys.readouterr().out)
    assert found["device"].endswith(jax.devices()[0].device_kind) and max(found["fun"]) < 1e-6
