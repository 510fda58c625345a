"""Released programs keep working, and released files keep opening.

All in ``tests/stored`` was written by a release, and is never written again: what ends in -1 by
commit 72d0ac9, what ends in -2 by 35c38d9, and what ends in -3 and the campaigns by 57511ba.
The saved results came with their format, and are opened in ``core/test_keeping.py``.
"""

import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest

import jaxde
from jaxde.core import files
from jaxde.study import compare, reproduce, schedule
from tests import released
from tests.helpers import ROOT, assert_same, cases, sphere
from tests.released import CHECKPOINTS, parameters

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize("release", [1, 2, 3])
def test_the_released_names_and_signatures(release):
    offered = json.loads((STORED / f"interface-{release}.json").read_text())
    assert set(offered.pop("algorithms")) <= set(jaxde.algorithms.names())
    assert set(offered.pop("problems")) <= set(jaxde.problems.names())
    assert offered.pop("statuses").items() <= {s.name: s.value for s in jaxde.Status}.items()
    for unlisted in "Fitness.relaxed", "Constraint.guard":  # the reference never showed these
        offered.pop(unlisted, None)
    for name, old in offered.items():
        thing = jaxde
        for part in name.split("."):
            thing = getattr(thing, part)
        if old is None:
            continue
        # The changelog lists these, which had no effect. No program gives a private parameter.
        dropped = ("searches", "differences") if name == "algorithms.Auto" else ()
        old = [p for p in old if p[0] not in dropped and not p[0].startswith("_")]
        old = [[*p[:2], "'redraw'"] if dropped and p[0] == "repair" else p for p in old]
        # And this default, which was absolute.
        old = [[*p[:2], "None"] if (name, p[0]) == ("Constraint", "tolerance") else p for p in old]
        required = {p[0] for p in old if p[2] is None}  # these may have gained a default
        new = [[*p[:2], None] if p[0] in required else p for p in parameters(thing)]
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional and all(p in new for p in old), name
        assert all(p[2] is not None for p in new if p not in old), name


QUICK = "checkpoint-1", "host-float32-1", "auto-host-2", "jade-constraints-2", "cma-es-3"


@pytest.mark.parametrize("name", cases(CHECKPOINTS, slow=set(CHECKPOINTS) - set(QUICK)))
def test_a_released_checkpoint_resumes(name, tmp_path):
    def solve(fun, **more):
        with jax.enable_x64("float32" not in name):
            found = jaxde.minimize(fun, bounds, max_evals=3000, history=True, **options, **more)
        return jax.tree.map(lambda a: np.asarray(a)[... if "runs" in options else None], found)

    def another(x, *key):
        value = sphere(jax.tree.leaves(x)[0])
        return (value, [0.0]) if "host-constraints" in name else value

    (fun, bounds, options), first = CHECKPOINTS[name], []
    path = files.resolved(shutil.copy(STORED / f"{name}.npz", tmp_path))
    header, stored = files.load(path, "checkpoint")
    with pytest.raises(ValueError, match="objective"):
        changed = dataclasses.replace(fun, fun=another) if "host" in name else another
        solve(changed, checkpoint=path)
    solve(fun, checkpoint=path, callback=lambda result: first.append(result) or True)
    result = solve(fun, checkpoint=path)  # from the file as this release has rewritten it
    assert header["format_version"] == int(name[-1]) and (stored["nfev"] < 3000).all()
    assert (first[0].nfev > stored["nfev"]).all() and (result.nfev == 3000).all()
    assert (result.nit > stored["nit"]).all() and result.success.all()
    assert "noisy" in options or (result.fun <= stored["best.fitness.value"]).all()
    written = (stored["history.nfev"] > 0) & (stored["history.nfev"] < stored["nfev"][:, None])
    assert_same(result.history["fun"][written], stored["history.fun"][written])


@pytest.mark.parametrize("name", cases(released.OTHER_CHECKPOINTS, slow=["front-host-3"]))
def test_a_released_front_or_small_budget_resumes(name, tmp_path):
    call, first = released.OTHER_CHECKPOINTS[name], []
    path = files.resolved(shutil.copy(STORED / f"{name}.npz", tmp_path))
    stored = {name: a[0] for name, a in files.load(path, "checkpoint")[1].items()}
    result = call(history=True, checkpoint=path, callback=first.append)
    assert stored["nfev"] < first[0].nfev <= result.nfev == call.keywords["max_evals"]
    written = (stored["history.nfev"] > 0) & (stored["history.nfev"] < stored["nfev"])
    assert written.any()
    assert_same(result.history["fun"][written], stored["history.fun"][written])
    if "front" in name:  # the front of two wells is the line between them
        np.testing.assert_allclose(np.sqrt(result.values).sum(axis=1), 8**0.5, atol=0.1)
    else:
        assert result.fun <= stored["best.fitness.value"]


@pytest.mark.parametrize("name", cases(released.SOLVERS, slow=set(released.SOLVERS) - {"jde"}))
def test_a_solvers_state_that_flax_saved_goes_on(name):
    from flax import serialization

    data, solver = (STORED / f"solver-{name}-3.msgpack").read_bytes(), released.solver(name)
    saved = serialization.msgpack_restore(data)
    state = solver.restore(saved)
    if "auto" not in name:  # the default's state may gain fields
        assert_same(serialization.from_bytes(solver.init(1), data), state)
    before = solver.result(state)
    assert before.nfev == saved["nfev"] > 0 and before.fun == saved["best"]["fitness"]["value"]
    assert before.fun == pytest.approx(released.plain(np.asarray(before.x)))
    while not solver.done(state):
        state = solver.step(state, released.rastrigin)
    assert solver.result(state).nfev == 3000 and solver.result(state).fun < before.fun


@pytest.mark.slow
def test_released_states_along_an_axis_are_restored_each_as_alone():
    from flax import serialization

    name = "auto-8-variables"
    saved = serialization.msgpack_restore((STORED / f"solver-{name}-3.msgpack").read_bytes())
    restore = released.solver(name).restore
    both = restore(jax.tree.map(lambda a: np.stack([a, a]), saved))
    assert_same(jax.tree.map(lambda a: a[1], both), restore(saved))


def test_a_released_campaign_opens_whole(tmp_path):
    """It has a failure, measured constraints, two points still out, and one told unasked."""
    path = shutil.copy(STORED / "campaign-recipe-1.sqlite", tmp_path)
    campaign = jaxde.Campaign(released.RECIPE, max_evals=30, path=path)
    log = campaign.log
    points = [{name: log[name][row] for name in released.RECIPE} for row in range(19)]
    expected = [np.nan if row == 5 else released.waste(p) for row, p in enumerate(points)]
    np.testing.assert_allclose(log["value"], expected)
    np.testing.assert_allclose(log["violation"], np.maximum(log["heat"] - 80, 0))
    assert campaign.result().fun == pytest.approx(1.39891856) and len(campaign.ask(20)) == 10


SMALL = {"dim": 2, "max_evals": 500}
STUDIES = {
    "study-1": lambda out: compare(["de", "jde"], ["sphere"], runs=3, out=out, **SMALL),
    "study-auto-1": lambda out: compare(
        ["auto", "l-srtde"], ["rastrigin"], runs=2, out=out, **SMALL
    ),
    "study-float32-1": lambda out: compare(["de"], ["rastrigin"], runs=2, out=out, **SMALL),
    "study-nmside-1": lambda out: reproduce("nmside", table=2, functions=["step"], runs=2, out=out),
    "study-auto-2": lambda out: compare(["auto", "jso"], ["rastrigin"], runs=2, out=out, **SMALL),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_of_format_1_opens_whole(name, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / name, tmp_path / "study")
    cells = [files.load(path, "cell") for path in (folder / "cells").iterdir()]
    ran, run_cell = [], schedule.run_cell
    monkeypatch.setattr(schedule, "run_cell", lambda c, *a: ran.append(c.label) or run_cell(c, *a))
    with jax.enable_x64("float32" not in name):
        study = STUDIES[name](folder)
    for header, arrays in cells:
        found = study.errors(header["settings"]["label"], header["settings"]["problem"])
        np.testing.assert_array_equal(found, arrays["runs.error"])
    assert ran == ["hsde-approx"] * (name == "study-nmside-1")  # a column that is new
    assert cells and (folder / "report.html").exists()
