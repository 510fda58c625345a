"""The compiled loop: ask, evaluate and tell, with no return to Python in between."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxde.backend import kernels, layout
from jaxde.backend.packing import Packing
from jaxde.backend.placement import RUNS
from jaxde.core.status import Status
from jaxde.engine import steps
from jaxde.engine.job import Job, State, carrier
from jaxde.evaluate.evaluator import Evaluator
from jaxde.numerics.control import BLOCK
from jaxde.numerics.rows import select

_LAUNCHED = 64  # entries, up to which an accelerator updates arrays together, in one launch
_JOINED = 16  # the same on a CPU
_FEW = 20  # arrays in a state. With more, a CPU has too many to keep on one thread, joined or not

Step = Callable[[int, State], State]
Going = Callable[[State], Array]


def _until(start: State, quota: Array | None) -> Going:
    """Whether a run goes on: to its end, or until it has spent so many more evaluations."""

    def going(state: State) -> Array:
        running = state.status == Status.RUNNING
        return running if quota is None else running & (state.nfev - start.nfev < quota)

    return going


def advance(
    job: Job,
    evaluator: Evaluator,
    state: State,
    quota: Array | None = None,
    mesh: Mesh | None = None,
) -> State:
    """Run from start to end; or from any state until ``quota`` more evaluations are spent."""
    going, phases = _until(state, quota), steps.phases(job)

    def step(index: int, state: State) -> State:
        if phases[index].ask is None:
            return steps.settle(job, state, index)
        ticket = steps.ask(job, state, index)
        return steps.tell(job, state, index, ticket, evaluator(ticket, job.space, mesh=mesh))

    if quota is not None and len(phases) > 2:
        state = steps.with_phase(job, state)
    if layout.current().lock_step:
        return _in_lock_step(job, step, going, state, fresh=quota is None)
    return _in_turn(len(phases), step, going, state)


def _run_phase(step: Step, going: Going, state: State, index: int) -> State:
    """For one run on a CPU. Each phase has a loop of its own, and pays for its own rows alone."""
    now, few = layout.current(), len(jax.tree.leaves(state)) <= _FEW
    loop = kernels.while_loop if now.fused else _packed_loop if now.cpu and few else lax.while_loop
    return loop(lambda s: going(s) & (s.phase == index), functools.partial(step, index), state)


def _in_turn(count: int, step: Step, going: Going, state: State) -> State:
    def sweep(state: State) -> State:
        return functools.reduce(functools.partial(_run_phase, step, going), range(1, count), state)

    state = _run_phase(step, going, state, 0)
    return sweep(state) if count == 2 else lax.while_loop(going, sweep, state)


def _packed_loop(going: Going, body: Callable[[State], State], state: State) -> State:
    """With fewer arrays a CPU has fewer operations ready at once, and keeps them on one thread."""
    packing = Packing(state, _JOINED, carrier(state))
    packed = lax.while_loop(
        lambda packed: going(packing.unpack(packed)),
        lambda packed: packing.pack(body(packing.unpack(packed))),
        packing.pack(state),
    )
    return packing.unpack(packed)


def _in_lock_step(job: Job, step: Step, going: Going, state: State, fresh: bool) -> State:
    """For runs under ``vmap``. All take the same steps, and each is masked in those not its own.

    An accelerator waits for the CPU wherever a loop's length is unknown, so that is once a block.
    """
    phases = steps.phases(job)

    def repeated(fun: Callable[[State], State], times: int, state: State) -> State:
        packing = Packing(state, max(_LAUNCHED, job.space.dim), carrier(state))

        def body(packed: list[Array], _: None) -> tuple[list[Array], None]:
            return packing.pack(fun(packing.unpack(packed))), None

        return packing.unpack(lax.scan(body, packing.pack(state), length=times)[0])

    def masked(index: int, state: State) -> State:
        own = (state.status == Status.RUNNING) & (state.phase == index)
        return select(own, step(index, state), state)

    def run_cycle(state: State, cycle: dict[int, int]) -> State:
        def once(state: State) -> State:
            for index, times in cycle.items():
                one = functools.partial(masked, index)
                state = one(state) if times == 1 else repeated(one, times, state)
            return state

        def within(state: State) -> Array:
            here = functools.reduce(lax.bitwise_or, [state.phase == i for i in cycle])
            due = here & going(state)
            if fresh:
                return due
            # A run that has spent its quota goes on while another has not: the steps are paid for.
            anyone = lax.pmax(due.astype(np.int32), RUNS) > 0
            return here & anyone & (state.status == Status.RUNNING)

        generations = sum(times for index, times in cycle.items() if phases[index].generation)
        block = functools.partial(repeated, once, -(-BLOCK // max(1, generations)))
        return lax.while_loop(within, block, state)

    def sweep(state: State) -> State:
        return functools.reduce(run_cycle, cycles, state)

    cycles = [
        {1 + phase: times for phase, times in cycle.items()} for cycle in job.algorithm.cycles()
    ]
    first = functools.partial(repeated, functools.partial(step, 0), 1)
    if fresh and not job.warm:
        state = first(state)
    else:
        state = lax.while_loop(lambda s: going(s) & (s.phase == 0), first, state)
    return sweep(state) if len(cycles) == 1 else lax.while_loop(going, sweep, state)
