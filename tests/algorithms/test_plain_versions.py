"""Whole runs, point by point, against plain NumPy versions that are fed the same draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.backend import inline, kernels
from jaxde.backend.compile import Destination, programs
from jaxde.backend.layout import Layout
from jaxde.backend.placement import Placement
from jaxde.engine import exchange
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer
from jaxde.numerics.random import Stream
from tests.helpers import cases
from tests.plain import arrde, comparators, histories, papers, schedule, strategies
from tests.plain.parts import Draws, Finished, Run

LOW, HIGH = np.array([-3.0, -1, 0, -2]), np.array([2.0, 4, 3, 2])
# By the way that a run is made: how often those four variables repeat, and the layout.
WAYS = {
    "solver": (1, None),
    "tuned": (3, Layout.for_cpu(12, fused=kernels.AVAILABLE)),
    "accelerator": (1, Layout.LOCK_STEP),
}


def terraces(x, xp=np):
    """Rugged, of either sign, with ties, and lowest near a bound: every rule gets its turn."""
    z = x - np.tile([1.8, 0, 0.1, 0.5], x.shape[-1] // 4)
    return (
        xp.floor(10 * xp.sum(z**2 + xp.sin(9 * z) + xp.sin(300 * z) / 4, axis=-1) + 0.5) / 8
        + 1 / 16
    )


class Shadow(Run):
    """A run that takes the random words of one of ours, and insists on its points."""

    def __init__(self, algorithm, budget, way):
        repeats, self.layout = WAYS[way]
        low, high = np.tile(LOW, repeats), np.tile(HIGH, repeats)
        super().__init__(terraces, low, high, algorithm.population, budget)
        self.call = {"algorithm": algorithm, "bounds": jaxde.Bounds(low, high), "max_evals": budget}
        self.solver = jaxde.Solver(**self.call)
        self.state = self.solver.init(5)
        self.step = self.solver.tell if self.layout is None else self.step_in_layout()

    def step_in_layout(self):
        """The solver's step, compiled as the loop's would be."""

        def build(compile):
            def step(shared, own):
                job, (state, values) = compile.shared.unpack(shared), own
                told = exchange.tell(job, Evaluator(), state, state.asked, Answer(values))
                return told._replace(asked=exchange.ask(job, len(values), told))

            return compile(step, (self.state, np.zeros(len(self.state.asked.x))))

        destination = Destination(Placement((inline.cpu(),)), self.layout, joined=0)
        executable, job = programs(build, self.solver._job, destination, False)
        return lambda *own: jax.device_get(executable(job, jax.device_get(own)))

    def draws(self, purpose):
        stream = Stream(jnp.asarray(self.state.key), float, purpose)
        return Draws(lambda count: np.asarray(stream.bits(2048), np.int64)[:count])

    def settle(self, points, generation):
        asked, size = jax.device_get(self.state.asked[:2])
        # Deviates are drawn in single precision.
        np.testing.assert_allclose(asked[:size], points, atol=2e-5, err_msg=f"after {self.spent}")
        self.state = self.step(self.state, terraces(asked))
        assert self.state.nit == self.g + generation or self.solver.done(self.state)
        return asked[:size].copy()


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
    "arrde": arrde.arrde,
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


CASES = [(name, {}, way) for way in WAYS for name in PLAIN] + [(*o, "solver") for o in OPTIONS]
QUICK = [(name, {}, "solver") for name in ("dn-dade", "ade", "comp3jde", "addsde", "nmside")]
QUICK += [("dn-dade", {}, "tuned"), ("jade", {}, "accelerator")]


@pytest.mark.parametrize(
    "case",
    cases(CASES, slow=[case for case in CASES if case not in QUICK]),
    ids=lambda case: "{}-{}-{}".format(*case),
)
def test_every_point_is_the_plain_versions(case):
    name, options, way = case
    # The plain cnEpSin follows a run only while it has over twice as many members as variables.
    members = 90 if (name, way) == ("lshade-cnepsin", "tuned") else 26
    run = Shadow(jaxde.algorithms.get(name, population=members, **options), 1801, way)
    with pytest.raises(Finished):
        PLAIN[name](run, **options)
    assert run.t > 0.75
    if way == "solver":
        return
    while not run.solver.done(run.state):  # some plain versions stop a little early
        run.state = run.step(run.state, terraces(np.asarray(run.state.asked.x)))
    batching = "vmap" if way == "accelerator" else "auto"
    looped = jaxde.minimize(lambda x: terraces(x, jnp), **run.call, seed=5, batching=batching)
    np.testing.assert_allclose(
        looped.population, run.solver.result(run.state).population, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "options"),
    [(12, {}), (4, {"integers": [1, 0, 0, 0]}), (8, {"constraints": lambda x: x[0] - 1})],
    ids=["auto-plain", "auto-integers", "auto-constraints"],
)
def test_every_batch_of_auto_goes_where_the_plain_schedule_says(dim, options):
    def fun(x):
        return jnp.sum((x - 0.5) ** 2 + jnp.sin(9 * x)) + jnp.abs(x[0] * x[1]) * (dim > 4)

    budget = 30_000
    solver = jaxde.Solver("auto", [(-3, 3)] * dim, max_evals=budget, **options)
    plain = schedule.Schedule(solver._job.algorithm, dim, budget, **options)
    step, state = jax.jit(lambda state: solver.step(state, fun)), solver.init(2)
    state, turns = jax.device_get(step(state)), set()
    while not solver.done(after := jax.device_get(step(state))):
        plain.check(state, after)
        state, turns = after, turns | {int(after.algorithm.search)}
    assert turns == set(plain.accounts)


def test_every_published_algorithm_has_a_plain_version():
    assert set(jaxde.algorithms.names()) - set(PLAIN) == {"auto", *strategies.PLAIN}
