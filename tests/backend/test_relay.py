"""A running program asks Python. Nothing that happens there may be lost, or end the process."""

import signal
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxde
from jaxde.backend import inline, relay
from jaxde.evaluate.host.calls import HostCalls
from tests.helpers import BOX, Recorder, assert_same, needs_kernels, python

KIND = jax.ShapeDtypeStruct((3,), np.float64)


@pytest.fixture(scope="module")
def count_up():
    """Asks with the last reply plus one, so many times or until it gets none. Gives that reply."""

    def program(number, times, x):
        def body(now):
            answered, reply = relay.ask(number, now[2] + 1, KIND)
            return now[0] + answered, answered, jax.numpy.where(answered, reply, now[2])

        return jax.lax.while_loop(lambda now: (now[0] < times) & now[1], body, (0, True, x))[2]

    device = inline.instead_of(jax.devices("cpu")[0])
    assert relay.serves(device)
    place = jax.sharding.make_single_device_sharding(device)
    jitted = jax.jit(program, in_shardings=place, out_shardings=place)

    def run(line, times, start=0.0, call=lambda work: work()):
        with line.open():
            return call(lambda: np.asarray(jitted(line.number, times, np.full(3, start))))[0]

    run(relay.Line(doubled), 1)
    return run


def doubled(question):
    return 2 * question


def in_another_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def test_it_is_answered_until_the_server_declines(count_up):
    assert count_up(relay.Line(doubled), 3) == 14
    line = relay.Line(lambda question: doubled(question) if question[0] < 5 else None)
    assert count_up(line, 100) == 6 and not line.must_call_again()


@pytest.mark.parametrize("kind", [ValueError, StopIteration, GeneratorExit, SystemExit])
@pytest.mark.parametrize("elsewhere", [False, True])
def test_an_error_ends_the_program_and_is_raised_as_it_was(count_up, kind, elsewhere):
    error = kind("at the third")

    def serve(question):
        if question[0] > 5:
            raise error
        return doubled(question)

    line = relay.Line(serve, anywhere=elsewhere)
    assert count_up(line, 100, **({"call": in_another_thread} if elsewhere else {})) == 6
    with pytest.raises(kind) as caught:
        line.must_call_again()
    assert caught.value is error
    # A debugger reads the variables of every frame, long after XLA has freed its memory.
    held = [a for frame, _ in traceback.walk_tb(caught.tb) for a in frame.f_locals.values()]
    assert {a.flags.owndata for a in held if isinstance(a, np.ndarray)} == {True}


def test_a_question_from_another_thread_is_answered_in_the_callers(count_up):
    threads = set()

    def serve(question):
        threads.add(threading.current_thread())
        return doubled(question)

    line, found = relay.Line(serve), [0.0]
    for _ in range(4):
        found.append(count_up(line, 100, found[-1], in_another_thread))
        assert line.must_call_again()
    assert found[1:] == [0, 2, 6, 14] and threads == {threading.current_thread()}


def test_lines_within_lines_and_side_by_side_keep_apart(count_up):
    def run(times):
        def serve(question):
            return question + count_up(relay.Line(doubled), times)

        return count_up(relay.Line(serve), 50)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(1, 9))) == [50 * (2 ** (k + 1) - 1) for k in range(1, 9)]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no timers")
def test_ctrl_c_is_kept_wherever_it_lands():
    code = """if True:
        import gc, signal, pytest, jax
        jax.config.update("jax_enable_x64", True)
        from tests.backend.test_relay import count_up, doubled, relay
        count_up = count_up.__wrapped__()
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        gc.disable()  # JAX has a callback there, which would swallow it
        for k in range(200):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 1e-3 + k * 1e-6)
                count_up(line := relay.Line(doubled), 10**9, float("inf"))
                line.must_call_again()
    """
    done = python("-c", code, timeout=120)
    assert done.returncode == 0 and not done.stderr, done.stderr


@pytest.mark.slow
def test_threads_that_begin_together_share_the_devices_and_the_handler():
    code = """if True:
        import threading, jax
        from concurrent.futures import ThreadPoolExecutor
        from jaxde.backend import inline, relay
        cpu, together = jax.devices("cpu")[0], threading.Barrier(8)
        def begin(_):
            together.wait()
            outer = inline.instead_of(cpu)
            together.wait()
            return id(outer), relay.serves(outer), id(inline.inner())
        with ThreadPoolExecutor(8) as pool:
            print(len(set(pool.map(begin, range(8)))), relay._handler.cache_info().misses)
    """
    assert python("-c", code, timeout=120).stdout == "1 1\n"


def search(fun, **options):
    return jaxde.minimize(jaxde.host(fun, vectorized=True), BOX, max_evals=2000, **options)


def rastrigin(x):
    return (x**2 - 10 * np.cos(2 * np.pi * x)).sum(axis=1)


@needs_kernels
def test_a_host_function_runs_as_it_would_outside(placements):
    seen = set()

    def fun(x):
        seen.add((threading.current_thread(), float(np.float64(1e-300) * 1e-20)))
        return rastrigin(x)

    found = search(kept := Recorder(fun))
    assert placements[0].relayed and seen == {(threading.current_thread(), 1e-320)}
    assert len(kept.x) == found.nfev == 2000 and min(kept.values) == found.fun
    np.testing.assert_array_equal(rastrigin(np.array(kept.x)), kept.values)  # none was overwritten
    assert_same(search(rastrigin, callback=lambda _: False), found)


@needs_kernels
def test_an_interrupted_default_keeps_all_that_was_evaluated_and_goes_on(tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 700:
            raise KeyboardInterrupt
        return rastrigin(x[None])[0]

    def run(**options):
        return jaxde.minimize(jaxde.host(fun), BOX, max_evals=2000, **options)

    with pytest.raises(KeyboardInterrupt) as caught:
        run(checkpoint=tmp_path / "run")
    found = caught.value.result
    assert found.nfev == 699 and found.fun == rastrigin(np.array(calls[:699])).min()
    resumed = run(checkpoint=tmp_path / "run")
    assert len(calls) == 2000 + 1 + 2  # and two points show that the function is the same
    assert_same(resumed, run())
    with pytest.raises(ValueError, match="differs"):
        search(lambda x: rastrigin(x) + 1, checkpoint=tmp_path / "run")


@needs_kernels
def test_a_batch_of_which_nothing_came_back_is_told_once(monkeypatch):
    evaluate, batches = HostCalls.evaluate, []

    def until_the_third(self, x, deadline):
        batches.append(len(x))
        found = evaluate(self, x, deadline)
        return found if len(batches) < 3 else jax.tree.map(lambda a: a[:0], found)

    monkeypatch.setattr(HostCalls, "evaluate", until_the_third)
    found = search(rastrigin, max_generations=1000, callback=lambda _: len(batches) == 3)
    assert found.nfev == sum(batches[:2]) and found.nit == 2


@needs_kernels
@pytest.mark.slow
def test_without_it_the_answers_are_the_same(monkeypatch):
    def both():
        return search(rastrigin), jaxde.minimize(lambda x: x @ x + x[0], BOX, max_evals=2000)

    expected = both()
    monkeypatch.setattr(relay, "_is_registered", lambda: False)
    assert_same(both(), expected)
