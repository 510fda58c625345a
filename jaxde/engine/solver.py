"""Ask and tell, for users who own the loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.bounds import make_space
from jaxde.core.fitness import Fitness
from jaxde.core.protocol import Algorithm
from jaxde.core.random import as_key
from jaxde.core.result import Result, Status
from jaxde.engine import exchange, loop, steps
from jaxde.engine.job import Job, as_args, make_job
from jaxde.engine.objective import Objective, constraint_terms, objective_term, violations
from jaxde.engine.steps import Asked, State

_begin, _tell, _result = jax.jit(exchange.begin), jax.jit(exchange.tell), jax.jit(steps.result)


def _asked(state: State) -> Asked:
    assert state.asked is not None
    return state.asked


@jax.jit
def _step(job: Job, objective: Objective, state: State) -> State:
    x, size = _asked(state)

    def plain() -> tuple[Fitness, Array]:
        return loop.evaluate(job, objective, state, x, size)[0], jnp.zeros_like(x[0])

    def sloped() -> tuple[Fitness, Any]:
        fitness, gradient = loop.evaluate(job, objective, state, x[:1], size, gradient=True)
        return jax.tree.map(lambda a: jnp.broadcast_to(a, len(x)), fitness), gradient

    wanted = [phase.gradient for phase in steps.phases(job)]
    if any(wanted) and objective.differentiable(job.space):
        return exchange.tell(job, state, *lax.cond(jnp.array(wanted)[state.phase], sloped, plain))
    return exchange.tell(job, state, plain()[0])


class Solver:
    """An algorithm on a box, as pure functions of a state. The options are ``minimize``'s.

    >>> solver = Solver("jde", [(-5, 5)] * 3, max_evals=5000)
    >>> state = solver.init(0)
    >>> while not solver.done(state):
    ...     x, state = solver.ask(state)
    ...     state = solver.tell(state, (x**2).sum(axis=1))
    >>> int(solver.result(state).nfev)
    5000
    """

    def __init__(
        self,
        algorithm: str | Algorithm,
        bounds: Any,
        *,
        args: Any = (),
        max_evals: float | None = None,
        max_generations: float | None = None,
        target: float | None = None,
        tol: float | None = None,
        x0: Any = None,
        constraints: Any = None,
        integers: Any = None,
        polish: bool = False,
        history: bool = False,
    ) -> None:
        space = make_space(bounds, integers)
        self._args = as_args(args)
        self._constraints = constraint_terms(constraints, space, self._args)
        self._job = make_job(
            algorithm,
            space,
            constrained=bool(self._constraints),
            differentiable=lambda: True,  # unknown yet: a NaN gradient says otherwise later
            max_evals=max_evals,
            max_generations=max_generations,
            target=target,
            tol=tol,
            x0=x0,
            polish=polish,
            history=bool(history),
        )

    def init(self, seed: Any = 0) -> State:
        """The first state: that of run 0 of ``minimize`` with this seed."""
        return _begin(self._job, as_key(seed), jnp.uint32(0))

    def ask(self, state: State) -> tuple[Any, State]:
        """The candidates, one a row. Their number never changes; see ``mask``."""
        space = self._job.space
        return space.unflatten(space.rounded(_asked(state).x)), state

    def mask(self, state: State) -> Array:
        """The rows of ``ask`` that count. The others lie in the box, but need no evaluation."""
        x, size = _asked(state)
        return jnp.arange(len(x)) < size

    def tell(self, state: State, values: Any) -> State:
        """The next state, given one value for each row. A run that has ended stays as it is."""
        x, size = _asked(state)
        values = jnp.asarray(values, x.dtype)
        if values.shape != x.shape[:1]:
            raise ValueError(
                f"tell needs one value for each candidate, shape {x.shape[:1]}, not {values.shape}"
            )
        excess = violations(self._constraints, self._job.space.rounded(x), size)
        return _tell(self._job, state, Fitness.measured(values, excess))

    def step(self, state: State, fun: Callable[..., Any], *args: Any) -> State:
        """Ask, evaluate ``fun(x, *args)`` on each row, and tell."""
        space = self._job.space
        term = objective_term(fun, space, args or self._args)
        objective = Objective(term, self._constraints, None)
        if not objective.on_host:
            return _step(self._job, objective, state)
        x, size = _asked(state)
        return self.tell(state, objective.values(space.rounded(x), size))

    def done(self, state: State) -> Array:
        """Whether the run has ended."""
        return state.status != Status.RUNNING

    def result(self, state: State) -> Result:
        """The result so far."""
        return _result(self._job, state)
