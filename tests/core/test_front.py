"""A front's indicators, table and plots."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from matplotlib import pyplot

import jaxde


def front(values, mask=None, names=None, x=None):
    mask = np.ones(values.shape[:-1], bool) if mask is None else mask
    zero = np.zeros(mask.shape[:-1], int)
    x = values[..., :1] if x is None else x
    return jaxde.Front(x, values, mask, zero + 9, zero, zero, zero + 1, None, names=names)


@pytest.mark.parametrize("count", [2, 3])
def test_indicators_are_moocores_also_for_masked_runs_inside_jit(count):
    rng = np.random.default_rng(count)
    values, mask = rng.uniform(-1, 1.3, (3, 40, count)).round(1), rng.uniform(size=(3, 40)) < 0.6
    corner, known, runs = (
        rng.uniform(0.8, 1.2, count),
        rng.normal(size=(30, count)),
        front(values, mask),
    )
    parts = [a[kept] for a, kept in zip(values, mask, strict=True)]
    for run in (lambda f: f, jax.jit):
        volumes, gaps = run(lambda f: (f.hypervolume(corner), f.igd_plus(known)))(runs)
        np.testing.assert_allclose(volumes, [moocore.hypervolume(a, ref=corner) for a in parts])
        np.testing.assert_allclose(gaps, [moocore.igd_plus(a, ref=known) for a in parts])


def test_the_volume_of_two_boxes_in_five_objectives():
    a, b = np.random.default_rng(0).uniform(size=(2, 5))
    expected = np.prod(1 - a) + np.prod(1 - b) - np.prod(1 - np.maximum(a, b))
    found = front(np.stack([a, b, 0 * a]), np.array([True, True, False]))
    assert found.hypervolume([1] * 5) == pytest.approx(expected)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda f: f.hypervolume(jnp.ones(5)))(found)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_an_empty_front_has_no_volume_and_still_prints_and_plots(count):
    empty = front(np.zeros((0, count)))
    assert empty.hypervolume([1] * count) == 0 and empty.igd_plus(np.ones((1, count))) == np.inf
    assert "front is empty" in repr(empty) and len(empty.to_frame()) == 0
    pyplot.close(empty.plot())


def test_a_reference_goes_by_name_and_is_checked():
    named = front(np.array([[1.0, 10.0]]), names=("mass", "cost"))
    assert named.hypervolume({"cost": 30, "mass": 4}) == 60
    for wrong, words in (
        ([1], "needs 2"),
        ({"mass": 1}, "are .'mass', 'cost'"),
        ([1, np.inf], "fin"),
    ):
        with pytest.raises(ValueError, match=words):
            named.hypervolume(wrong)


def test_the_table_is_short_and_the_frame_whole():
    values = np.linspace([0, 1], [1, 0], 200).reshape(2, 100, 2)
    x = {
        "cost": values[..., 0],
        "w": np.zeros((2, 100, 9)),
        "kind": np.full((2, 100), "007", object),
    }
    runs = front(values, values[..., 0] < 0.9, ("cost", "$x$"), x)
    frame = runs.to_frame()
    assert list(frame)[:5] == ["cost", "$x$", "run", "x.cost", "w[0]"]
    assert len(frame) == 180 and frame["run"].sum() == 80 and set(frame["kind"]) == {"007"}
    assert len(repr(runs).splitlines()) < 14 and "180 points in 2 runs" in repr(runs)


@pytest.mark.parametrize(("count", "kind"), [(2, "rectilinear"), (3, "3d"), (6, "rectilinear")])
def test_plots(count, kind):
    names = tuple(f"$\\{index}$" for index in range(count))  # no formula, and so stays text
    figure = front(np.random.default_rng(0).uniform(size=(8, count)), names=names).plot()
    figure.canvas.draw()
    (axes,) = figure.axes
    assert axes.name == kind and (len(axes.lines) == 8 + count if count > 3 else axes.collections)
    pyplot.close(figure)
