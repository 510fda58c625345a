"""Each algorithm's own rule, against a plain version written from the formula."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde.algorithms import addsde, b6e6rl, cnepsin, deahcspx, epsde, get
from jaxde.core.protocol import Task
from tests.helpers import context, members, one_hot, random_members, stream

approx = pytest.approx


@jax.jit
def compiled(algorithm, state, values, t, g, seed):
    batch = algorithm.ask(state, context(3, t, g - 1, seed))
    trials = members(batch.x, values)
    return batch.notes, algorithm.tell(state, trials, batch.notes, context(3, t, g, seed + 1000))


def generation(algorithm, t=0.3, g=1, n=40, state=None, seed=0):
    """One ask and tell with random values: old state, notes, new state, and each trial's gain."""
    state = state or algorithm.init(random_members(n, 3), context(3))
    values = np.random.default_rng(seed + 1).uniform(1, 2, n)
    state, notes, told = jax.device_get((state, *compiled(algorithm, state, values, t, g, seed)))
    return state, notes, told, np.maximum(state.population.fitness.value - values, 0)


def lehmer(values, weights):
    return np.sum(weights * values**2) / np.sum(weights * values)


@pytest.mark.parametrize("t", [0, 0.2, 0.5, 0.51, 0.9, 1])
def test_schedules(t):
    def shown(name, **params):
        algorithm = get(name, **params)
        state = algorithm.init(random_members(100, 2), context(2))
        return algorithm.parameters(state, context(2, t, 8))

    assert shown("dn-dade")["dn"] == max(1, math.ceil(25 * (math.cos(math.pi * t) + 1)))
    assert shown("dn-dade")["F_dn"] == approx(0.7 - 0.1 * math.sqrt(t))
    assert (shown("dnc-dade")["dn"], shown("dn-de")["F_dn"]) == approx((25, 0.7))
    rise = math.sin(math.pi * t - math.pi / 2)
    wave = rise if t <= 0.5 else -math.cos(math.pi / 2 - math.pi * t)
    assert shown("ade") == approx({"F": 0.8 + 0.2 * wave, "CR": 0.75 + 0.25 * wave})
    assert shown("ade", schedule="smooth")["F"] == approx(0.8 + 0.2 * rise)
    assert shown("addsde") == approx(
        {"F": 0.9 - 0.7 * t**2, "CR": 0.2 + 0.7 * t**2, "mu": math.exp(-3)}
    )
    assert shown("nmside")["CR"] == approx(0.3 + 0.6 * t**0.25)


@pytest.mark.parametrize("floor", [0.0, 0.05])
def test_dn_dade_memory(floor):
    state, CR, told, gains = generation(get("dn-dade", variance_floor=floor))
    won, relative = gains > 0, gains / state.population.fitness.value
    centre = np.sum(relative * CR) / relative.sum()
    assert (told.CR_dn, told.variance) == approx(
        (centre, max(floor, np.mean((CR[won] - centre) ** 2)))
    )
    np.testing.assert_array_equal(told.M_mask, won)
    np.testing.assert_allclose(told.M_CR[won], CR[won])
    np.testing.assert_allclose(told.M_df, relative)
    idle = get("dn-dade", variance_floor=floor).tell(told, told.population, CR, context(3))
    assert (idle.CR_dn, idle.variance) == (told.CR_dn, told.variance)
    assert generation(get("dn-de"))[2].CR_dn == 0.5


def test_dn_dade_follows_the_elite():
    mutants = get("dn-dade")._mutants(one_hot(40), jnp.full(40, 0.25), context(40, t=1.0))
    rest = np.asarray(mutants) - 0.75 * np.eye(40)
    assert (rest[:, 0] == 0.25).all() and (np.diag(rest)[1:] == 0).all()
    assert (np.sort(rest[:, 1:], axis=1)[:, [0, 1, -2, -1]] == [-0.25, 0, 0, 0.25]).all()


def test_jde_keeps_new_parameters_only_after_a_win():
    _, (F, CR), told, gains = generation(get("jde"), n=5000)
    assert np.mean(F != 0.5) == approx(0.1, abs=0.02) and np.mean(CR != 0.9) == approx(
        0.1, abs=0.02
    )
    assert stats.kstest(F[F != 0.5], "uniform", (0.1, 0.9)).pvalue > 1e-3
    np.testing.assert_array_equal([told.F, told.CR], np.where(gains > 0, [F, CR], [[0.5], [0.9]]))


@pytest.mark.parametrize(("name", "H"), [("comp3jde", 3), ("b6e6rl", 12)])
def test_competition(name, H):
    algorithm, counts, resets = get(name), np.zeros(H), 0
    state = algorithm.init(random_members(40, 3), context(3))
    for g, head_start in enumerate([0, 0, 1000, 0]):
        counts[0] += head_start
        state = state._replace(population=random_members(40, 3), successes=jnp.int32(counts))
        _, notes, state, gains = generation(algorithm, state=state, seed=g)
        setting = notes[0] if name == "comp3jde" else notes
        assert not head_start or np.mean(setting == 0) > 0.8
        counts += np.bincount(setting[gains > 0], minlength=H)
        if ((counts + 2) / (counts + 2).sum()).min() < 1 / (5 * H):
            counts, resets = 0 * counts, resets + 1
        np.testing.assert_array_equal(state.successes, counts)
    assert resets >= 1


def test_comp3jde_adapts_the_pair_of_the_setting_that_won():
    state, (setting, _, F, _), told, gains = generation(get("comp3jde", tau1=1.0))
    expected = np.array(state.F)
    expected[gains > 0, setting[gains > 0]] = F[gains > 0]
    np.testing.assert_array_equal(told.F, expected)


def test_b6e6rl_rates():
    assert b6e6rl.crossover_rates(30)[3:] == approx([0.881548, 0.948828, 0.980080], abs=1e-6)
    assert b6e6rl.crossover_rates(10)[3:] == approx([0.701142, 0.857067, 0.941836], abs=1e-6)


def test_addsde_chaotic_start():
    y = np.asarray(addsde.logistic_orbit(stream(), stream(1).uniform(5), 30))
    np.testing.assert_allclose(y[1:], 4 * y[:-1] * (1 - y[:-1]))
    y = np.asarray(
        addsde.logistic_orbit(stream(0, np.float32), jnp.float32([0.5, 0.75, 0, 0.3]), 20_000)
    )
    assert all(len(np.unique(column)) > 15_000 for column in y.T)


def test_addsde_mutation():
    algorithm, ctx = get("addsde", CR_min=1.0, CR_max=1.0), context(40, 0.0, generation=3)
    mutants = np.asarray(algorithm.ask(algorithm.init(one_hot(40), ctx), ctx).x)
    mu, F = math.exp(-2), 0.9
    plain = mutants[np.count_nonzero(mutants, axis=1) == 4]  # those with no donor that is the best
    assert len(plain) > 25 and plain[:, 0].min() > 0 and plain[:, 0].max() < (1 - mu) * F
    for row in plain[:, 1:]:
        assert sorted(row[row != 0]) == approx(sorted([1 - (1 - mu) * F, mu * F, -mu * F]))


@pytest.mark.parametrize(
    ("level", "spread", "g", "disturbs"),
    [(1, 0, 15, True), (1, 0, 14, False), (0, 0, 15, False), (1, 1, 15, False)],
)
def test_addsde_premature_test(level, spread, g, disturbs):
    population = members(np.eye(8), level + spread * np.arange(8))
    state = get("addsde").init(population, context(8))
    assert (
        get("addsde").tell(state, population, None, context(8, 0.5, g)).phase == addsde.DISTURB
    ) == disturbs


def test_addsde_disturbance():
    algorithm, ctx = get("addsde"), context(300, 0.0, generation=3)
    state = algorithm.init(one_hot(300), ctx)
    ask, tell, *_ = algorithm.phases()[addsde.DISTURB]
    x, mu = np.asarray(jax.jit(lambda: ask(state, context(300, 0.0, 3)).x)()), math.exp(-2)
    plain = x[np.count_nonzero(x, axis=1) == 4]
    np.testing.assert_allclose(plain[:, 0], 1 - mu)
    betas = plain[:, 1:][(plain[:, 1:] != 0) & ~np.isclose(plain[:, 1:], mu, atol=1e-12, rtol=0)]
    assert len(betas) == 2 * len(plain)
    assert np.mean(betas**2) == approx(0.9**2 * 1.25, rel=0.15)
    told = jax.jit(lambda: tell(state, members(x, 5 + np.arange(300)), None, ctx))()
    assert told.population.fitness.value.tolist() == [*range(5, 304), 0]


@pytest.mark.slow
def test_nmside_mutation():
    algorithm, ctx = get("nmside", CR_min=1.0, CR_max=1.0, F_min=0.25, F_max=0.25), context(40)
    rest = np.asarray(algorithm.ask(algorithm.init(one_hot(40), ctx), ctx).x) - 0.75 * np.eye(40)
    assert (rest[:, :20].sum(axis=1) == 0.5).all() and (rest[:, 20:].sum(axis=1) == -0.25).all()


def test_nmside_tournament_guide():
    ranks = np.concatenate(
        [
            get("nmside", guide="tournament", q=0.1)._guide_ranks(50, context(2, seed=s))
            for s in range(40)
        ]
    )
    rng = np.random.default_rng(0)
    assert stats.ks_2samp(ranks, [rng.permutation(50)[:5].min() for _ in range(2000)]).pvalue > 1e-3


def test_nmside_moves_stagnant_members():
    algorithm, ctx = get("nmside"), context(3)
    state = algorithm.init(random_members(40, 3), ctx)._replace(failures=jnp.int32([4, 2] * 20))
    _, _, state, gains = generation(algorithm, state=state)
    stagnant, x = (gains == 0) & (np.arange(40) % 2 == 0), np.asarray(state.population.x)
    expected = np.where(stagnant[:, None], (x + np.asarray(state.population.best().x)) / 2, x)
    (ask, tell, *_), evaluated = algorithm.phases()[1], 0
    while algorithm.phase(state, ctx):
        batch = ask(state, ctx)
        evaluated += min(batch.size, len(batch.x))
        state = tell(state, members(batch.x, np.full(len(batch.x), 99)), batch.notes, ctx)
    assert evaluated == stagnant.sum() > len(batch.x)
    np.testing.assert_allclose(state.population.x, expected)
    np.testing.assert_array_equal(state.population.fitness.value == 99, stagnant)
    np.testing.assert_array_equal(state.failures, np.where(stagnant | (gains > 0), 0, 3))


def test_jade_centres_and_archive():
    state, (F, CR), told, gains = generation(get("jade"))
    won = gains > 0
    assert (told.mu_F, told.mu_CR) == approx(
        (0.45 + 0.1 * lehmer(F[won], 1), 0.45 + 0.1 * CR[won].mean())
    )
    np.testing.assert_array_equal(told.archive.x[: told.archive.size], state.population.x[won])


def test_sade_learns_from_its_window():
    algorithm, state, log = get("sade", LP=3), None, []
    for g in range(1, 6):
        old, (k, CR), state, gains = generation(algorithm, g=g, state=state, seed=g)
        assert np.abs(np.bincount(k, minlength=4) - 40 * old.p).max() <= 1  # universal sampling
        state = state._replace(population=random_members(40, 3))
        log.append((k, CR, gains > 0))
    k, CR, won = map(np.concatenate, zip(*log[-3:], strict=True))
    rates = np.array([won[k == j].mean() + 0.01 for j in range(4)])
    np.testing.assert_allclose(state.p, rates / rates.sum(), rtol=1e-6)
    np.testing.assert_allclose(
        state.CRm, [np.median(CR[won & (k == j)]) for j in range(4)], atol=1 / 512
    )


@pytest.mark.slow
def test_epsde_keeps_and_stores_successful_settings():
    triples = set(
        zip(*(part.tolist() for part in epsde.decode(jnp.arange(162), float)), strict=True)
    )
    assert {(k, round(10 * F), round(10 * CR)) for k, F, CR in triples} == {
        (k, F, CR) for k in range(3) for F in range(4, 10) for CR in range(1, 10)
    }
    algorithm = get("epsde")
    start = algorithm.init(random_members(4000, 3), context(3))._replace(
        settings=jnp.full(4000, 7, jnp.int32)
    )
    _, _, told, gains = generation(algorithm, n=4000, state=start)
    assert told.store[7] == told.store.sum() == np.sum(gains > 0)
    assert (told.settings[gains > 0] == 7).all()
    assert np.mean(told.settings[gains == 0] == 7) == approx(0.5, abs=0.04)
    coded = generation(get("epsde", variant="coded"), n=4000, state=start)[2]
    assert np.mean(coded.settings[gains > 0] == 7) == approx(np.mean(gains == 0), abs=0.04)


@pytest.mark.slow
def test_deahcspx_climbs_while_it_improves():
    children = jax.vmap(lambda s: deahcspx.simplex_crossover(stream(s), jnp.eye(3), 1.0))(
        jnp.arange(2000)
    )
    assert np.min(children) >= 0 and np.mean(children, axis=0) == approx(
        [0.5, 0.25, 0.25], abs=0.03
    )
    algorithm, ctx = get("deahcspx"), context(6)
    state, tell = algorithm.init(one_hot(6), ctx), algorithm.phases()[1].tell
    better, worse = (tell(state, members(np.ones((1, 6)), [value]), None, ctx) for value in (-1, 0))
    assert (
        better.climbing
        and better.population.fitness.value[0] == -1
        and (better.family == state.family).all()
    )
    assert not worse.climbing and (worse.population.x == np.eye(6)).all()


def test_capso_moves_towards_the_best():
    algorithm, start = get("capso-approx"), random_members(10, 3)
    batch = algorithm.ask(algorithm.init(start, context(3)), context(3, 1.0, best=start[0]))
    beta = 2.3 * 0.49 * math.sin(0.7 * math.pi)
    np.testing.assert_allclose(batch.x, (1 - beta) * start.x + beta * start.x[0])


@pytest.mark.slow
def test_success_histories():
    _, (F, CR), told, gains = generation(get("shade"))
    assert told.memory.slots[0].tolist() == approx(
        [lehmer(F, gains), np.average(CR, weights=gains)]
    )
    _, (F, CR), told, gains = generation(get("l-shade", population=40))
    assert told.memory.slots[0].tolist() == approx([lehmer(F, gains), lehmer(CR, gains)])
    assert told.size == round(40 - 36 * 0.3) and told.memory.position == 1
    assert (np.diff(told.population.fitness.value[: told.size]) >= 0).all()
    _, (F, CR), told, gains = generation(get("jso", population=40), t=0.2)
    assert F.max() <= 0.7 <= CR.min()
    assert told.memory.slots[0].tolist() == approx(
        [(0.3 + lehmer(F, gains)) / 2, (0.8 + lehmer(CR, gains)) / 2]
    )


def test_l_shades_terminal_mark_lasts():
    algorithm = get("l-shade", population=40, H=1)
    state = algorithm.init(random_members(40, 3), context(3))
    state = state._replace(memory=state.memory._replace(slots=jnp.array([[0.5, -1.0]])))
    _, (_, CR), told, _ = generation(algorithm, state=state)
    assert (CR == 0).all() and told.memory.slots[0, 1] == -1


def test_cnepsin_schedule_and_schemes():
    assert [cnepsin.count_generations(18 * D, 10_000 * D) for D in (10, 30, 50, 100)] == [
        2163,
        2745,
        3022,
        3401,
    ]
    algorithm = get("lshade-cnepsin", population=40).prepare(Task(3, None, 100, False, False))
    state = algorithm.init(random_members(40, 3), context(3))
    for winner in 0, 1:
        ledger = state.ledger.at[0].set(jnp.int32([1, 9])).at[0, winner, 0].set(5)
        _, (F, _, frequency, _), told, gains = generation(
            algorithm, g=30, state=state._replace(ledger=ledger)
        )
        np.testing.assert_allclose(F, (np.sin(2 * np.pi * frequency * 30) * 0.3 * winner + 1) / 2)
        assert told.ledger[10, winner].tolist() == [np.sum(gains > 0), 40]
        assert told.ledger[10, 1 - winner].tolist() == [1, 2]


@pytest.mark.parametrize("name", ["l-srtde", "rdex"])
@pytest.mark.slow
def test_two_populations(name):
    algorithm = get(name, population=40)
    state = algorithm.init(random_members(40, 3), context(3))
    state = state._replace(fronts=state.fronts._replace(pointer=jnp.int32(35)))
    old, random = np.array(state.population.fitness.value), np.random.default_rng(1)
    newest, place, made = old.copy(), 35, []
    ask, close = algorithm.stage()
    for part in range(8):
        ctx, values = context(3, t=0.75, seed=part), random.uniform(1, 2, 5)
        batch = ask.ask(state, ctx)
        state = ask.tell(state, members(batch.x, values), batch.notes, ctx)
        made.append([values, np.maximum(newest[batch.notes[0]] - values, 0), *batch.notes[1]])
        for value in values[made[-1][1] > 0]:
            newest[place], place = value, (place + 1) % 40
    told, (values, gains, rates, *more) = close.tell(state, None, None, ctx), np.hstack(made)
    assert told.size == 13 and told.fronts.success_rate == approx(np.mean(gains > 0))
    assert told.fronts.newest.fitness.value[:13].tolist() == [
        v for v in newest if v <= np.sort(newest)[12]
    ]
    assert told.population.fitness.value[:13].tolist() == sorted([*old, *values[gains > 0]])[:13]
    assert told.memory.slots[0, -1] == approx((1 + lehmer(rates, gains)) / 2)
    if name == "rdex":
        assert told.rho == approx(gains[more[1] > 0].sum() / gains.sum())
        assert told.memory.slots[0, 0] == approx(lehmer(more[0], gains))
