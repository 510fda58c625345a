"""A ``Solver``'s steps, compiled. Between them a state holds the batch that it waits for."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.backend import layout, meshes
from jaxde.backend.layout import Layout
from jaxde.core.result import Result
from jaxde.core.seeds import run_keys
from jaxde.engine import exchange, outcome, steps, warm
from jaxde.engine.job import Job, State
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer, Ticket

T = TypeVar("T")


def _compiled(fun: Callable[..., T]) -> Callable[..., T]:
    """``fun`` under ``jit``, in the layout of the platform that it runs on.

    That of a CPU is the portable one, since users map and differentiate these functions.
    """

    def in_layout(chosen: Layout, *args: Any) -> T:
        with layout.using(chosen):
            return fun(*args)

    @functools.partial(jax.jit, static_argnums=0)
    def jitted(platform: str | None, *args: Any) -> T:
        ways = (
            functools.partial(in_layout, chosen) for chosen in (Layout.PORTABLE, Layout.LOCK_STEP)
        )
        return meshes.unconstrained(functools.partial(layout.by_platform, platform, *ways), *args)

    def call(*args: Any) -> T:
        with meshes.mesh_of(args):
            return jitted(layout.known_platform(), *args)

    return call


def ticket_of(state: State) -> Ticket:
    """The batch that a state waits for."""
    if getattr(state, "asked", None) is None:
        raise TypeError(f"the state must be one that init or tell gave, not {type(state).__name__}")
    return cast(Ticket, state.asked)


@_compiled
def begin(job: Job, seed: Array) -> State:
    """The first state."""
    form = steps.shapes(job)
    state = steps.initial(form, run_keys(seed, jnp.zeros(1, jnp.uint32))[0])
    # Only the first phase: XLA crashes on folding another's division by one of these zeros.
    return state._replace(asked=exchange.ask_in(job, max(exchange.heights(job)), 0, state))


@_compiled
def step(
    job: Job, evaluator: Evaluator, state: State, values: Array | None, outside: Answer | None
) -> State:
    """The next state, given values, or a host's answer, or else evaluating here."""
    if values is not None and outside is None:
        outside = Answer(values)
    elif values is not None and outside is not None:  # a host constraint may have barred a point
        outside = outside._replace(value=jnp.where(outside.value == jnp.inf, jnp.inf, values))
    return _asking(job, exchange.tell(job, evaluator, state, ticket_of(state), outside))


def _asking(job: Job, state: State) -> State:
    """Waiting for the batch that its algorithm asks for."""
    return state._replace(asked=exchange.ask(job, len(ticket_of(state).x), state))


asked_again = _compiled(_asking)


@_compiled
def members(job: Job, state: State) -> Array:
    """As many as a first population has. Before any value is known, those that it waits for."""
    n = job.algorithm.population
    assert n is not None
    found = warm.resized(outcome.members(job, state, state.best.x, jnp), state.best.x, n)
    return jnp.where(state.nfev > 0, found, ticket_of(state).x[:n])


@_compiled
def refreshed(job: Job, state: State, members: Array) -> State:
    """With no values, and waiting for these members."""
    n, height = len(members), len(ticket_of(state).x)
    x = jnp.pad(members, ((0, height - n), (0, 0)), mode="edge")
    asked = Ticket(x, jnp.minimum(n, job.max_evals).astype(jnp.int32))
    return steps.initial(steps.shapes(job), state.key)._replace(asked=asked)


@jax.jit
def result(job: Job, state: State) -> Result:
    """The result so far, with a flat ``x``."""
    return meshes.unconstrained(outcome.result, job, state)
