"""Ask and tell, for users who own the loop."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.api.jobs import make_job
from jaxde.api.options import Options
from jaxde.api.results import shaped
from jaxde.api.setup import with_chunks
from jaxde.backend import meshes
from jaxde.backend.processes import refuse_fork
from jaxde.backend.settings import Settings, shielded
from jaxde.backend.tracing import is_traced
from jaxde.core.protocol import Algorithm
from jaxde.core.seeds import as_seed
from jaxde.core.status import Status
from jaxde.core.types import BoundsLike, ConstraintsLike, PyTree, Seed
from jaxde.engine import contract, steps, transitions
from jaxde.engine.job import State
from jaxde.evaluate import outputs
from jaxde.evaluate.assembly import NOBODY, Assembly
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.host.simulation import Simulation
from jaxde.evaluate.objective_set import ObjectiveSet
from jaxde.evaluate.ticket import Ticket
from jaxde.evaluate.traced.tracer import Form
from jaxde.storage.restoring import restored
from jaxde.variables.start import domain_around, flat_point


class Solver:
    """An algorithm on a box, as pure functions of a state, for a loop of your own.

    Args:
        algorithm: a name, or an algorithm object.
        bounds: as for ``minimize``, as are all the options that follow.
        args: further arguments for the constraints, and for ``step``'s function.
        max_evals: the budget. Schedules follow it, so give the one that you mean to spend.
        max_generations: a budget in generations.
        target: end at a feasible point with this value or less.
        tol: end once the population spans at most this share of the box.
        x0: one point or several for the first population.
        constraints: functions that the solver evaluates itself.
        integers: booleans shaped like ``x``.
        polish: end with a local search. It needs gradients, which only ``step`` can supply.
        history: record the run for ``result``.
        noisy: the values are random; ``step`` then calls ``fun(x, key, *args)``. With
            ``"shared"``, all rows of a batch must meet the same noise.
        scale: the standard deviation of the first points round ``x0``.
        width: about how many rows a batch has.
        chunk: the most points that ``step`` evaluates at once.
        has_aux: ``step``'s function returns ``(value, aux)``. A state has no room for the aux: for
            that of the best point, call the function on ``result(state).x``.
        gradient: False keeps ``step`` from differentiating its function.
        objectives: for "gde3", their number or their names. ``result`` is then a ``Front``.

    >>> solver = Solver("jde", [(-5, 5)] * 3, max_evals=5000)
    >>> state = solver.init(0)
    >>> while not solver.done(state):
    ...     x, state = solver.ask(state)
    ...     state = solver.tell(state, (x**2).sum(axis=1))
    >>> int(solver.result(state).nfev)
    5000
    """

    _latest: Array | None = None  # the points of the last state that is known to be this solver's

    def __init__(
        self,
        algorithm: str | Algorithm,
        bounds: BoundsLike = None,
        *,
        args: PyTree = (),
        max_evals: float | None = None,
        max_generations: float | None = None,
        target: float | None = None,
        tol: float | None = None,
        x0: PyTree = None,
        constraints: ConstraintsLike = None,
        integers: PyTree = None,
        polish: bool = False,
        history: bool = False,
        noisy: bool | str = False,
        scale: PyTree = None,
        width: int | None = None,
        chunk: int | None = None,
        has_aux: bool = False,
        gradient: bool = True,
        objectives: int | Sequence[str] | None = None,
    ) -> None:
        refuse_fork()
        self._options = options = Options(
            algorithm=algorithm,
            args=args,
            max_evals=max_evals,
            max_generations=max_generations,
            target=target,
            tol=tol,
            x0=x0,
            constraints=constraints,
            integers=integers,
            polish=polish,
            history=history,
            noisy=noisy,
            scale=scale,
            width=width,
            chunk=chunk,
            has_aux=has_aux,
            gradient=gradient,
            objectives=None if objectives in (None, 1) else ObjectiveSet(objectives),
        )
        self._simulations: list[Simulation] = []
        self._warned = False
        with shielded() as theirs:
            self._domain = domain_around(bounds, options.integers, options.x0, options.scale)
            assembly = Assembly(self._domain, theirs, stepwise=theirs.disable_jit)
            form = Form(gradient=options.gradient, objectives=options.objectives)
            rules = assembly.evaluator(NOBODY, (), options.constraints, options.args, form=form)
            self._job = make_job(
                options,
                self._domain,
                rules,
                # If the objective turns out to have no gradient, a NaN in its place says so.
                differentiable=lambda: options.gradient and not rules.violated_outside,
                warm=options.objectives is None,  # for `refresh`
            )

    def __getstate__(self) -> dict[str, Any]:
        passing = "_latest", "_form"
        kept = {name: value for name, value in vars(self).items() if name not in passing}
        return kept | {"_simulations": []}

    def init(self, seed: Seed = 0) -> State:
        """The first state: that of run 0 of ``minimize`` with this seed."""
        with shielded() as theirs:
            return self._handed_out(transitions.begin(self._job, as_seed(seed)), theirs)

    def ask(self, state: State) -> tuple[Any, State]:
        """The candidates, one a row. Their number never changes; see ``mask``."""
        with shielded():
            x = self._checked(state).x
            return self._domain.structure.shown(self._job.space.rounded(x)), state

    def mask(self, state: State) -> Array:
        """The rows of ``ask`` that count. The others lie in the box, but need no evaluation."""
        x, size, *_ = transitions.ticket_of(state)
        with shielded():
            return jnp.arange(len(x)) < size

    def tell(self, state: State, values: Any) -> State:
        """The next state, given one value for each row. A run that has ended stays as it is.

        Several objectives come as a matrix with a column for each, or as a dict of columns.
        """
        x = transitions.ticket_of(state).x
        with shielded() as theirs:
            if self._options.objectives is not None:
                values = self._options.objectives.told(values, len(x))
            elif not isinstance(values, Array) and not is_traced(values):
                values = outputs.numbers("objective", values)
            values = jnp.asarray(values, x.dtype)
            if self._options.objectives is None and values.shape != x.shape[:1]:
                raise ValueError(
                    f"tell needs one value for each row, shape {x.shape[:1]}, not {values.shape}"
                )
            return self._advance(state, NOBODY, (), values, theirs)

    def step(self, state: State, fun: Callable[..., Any], *args: Any) -> State:
        """Ask, evaluate ``fun(x, *args)`` on each row, and tell."""
        with shielded() as theirs, meshes.mesh_of((state, args)):
            return self._advance(state, fun, args or self._options.args, None, theirs)

    def refresh(self, state: State, move: Callable[[Any], Any] | None = None) -> State:
        """The objective has changed: forget all values, and ask for the members again.

        The budget starts anew. Members that have converged are then spread out, so that they can
        follow an optimum that has moved.

        Args:
            state: the state so far.
            move: ``move(x)`` gives the point that takes a member's place, as a controller shifts
                its plan by a step. It is written with JAX. What leaves the bounds is clipped, and
                a variable that becomes NaN keeps its value.
        """
        with shielded() as theirs, meshes.mesh_of(state):
            self._checked(state)
            members = transitions.members(self._job, state)
            if move is not None:
                members = jax.vmap(functools.partial(self._moved, move, theirs))(members)
            return self._handed_out(transitions.refreshed(self._job, state, members), theirs)

    def _moved(self, move: Callable[[Any], Any], settings: Settings, member: Array) -> Array:
        x = self._domain.structure.unflatten(self._job.space.rounded(member))
        with settings.with_exact_products().applied():
            moved = move(x)
        given, found = (jax.tree.map(np.shape, a) for a in (x, moved))
        if given != found:
            raise ValueError(f"move must give a point shaped like x, {given}, not {found}")
        moved = flat_point(self._domain, moved, jnp)
        return jnp.where(jnp.isfinite(moved), moved, member)

    def restore(self, saved: PyTree) -> State:
        """The state from what Flax or Orbax read without a target, even from an earlier release.

        The solver must have the options of the one that saved it.
        """
        with shielded() as theirs:
            state = restored(self._job, saved)
            self._checked(state)
            return self._handed_out(state, theirs)

    def done(self, state: State) -> Array:
        """Whether the run has ended."""
        with shielded():
            return state.status != Status.RUNNING

    def result(self, state: State) -> Any:
        """The ``Result`` so far, or for several objectives the ``Front``."""
        with shielded(), meshes.mesh_of(state):
            self._checked(state)
            result = transitions.result(self._job, state)
            return shaped(result, self._domain.structure.shown, self._options.objectives)

    @functools.cached_property
    def _form(self) -> State:
        return steps.shapes(self._job)

    def _checked(self, state: State) -> Ticket:
        """The state's ticket. A state that is seen to be another solver's is refused."""
        asked = transitions.ticket_of(state)
        if asked.x is not self._latest:
            contract.check_own(self._job, self._form, state)
        return asked

    def _handed_out(self, state: State, settings: Settings) -> State:
        def clean(leaf: Array) -> Array:
            return jnp.where(jnp.isnan(leaf), jnp.inf, leaf) if leaf.dtype.kind == "f" else leaf

        # NaN marks the worst fitness. Under `jax.debug_nans` the user's `jit` would stop at it.
        state = jax.tree.map(clean, state) if settings.debug_nans else state
        if not is_traced(x := transitions.ticket_of(state).x):
            self._latest = x
        return state

    def _evaluator(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        rows: int,
        settings: Settings,
        stepwise: bool,
    ) -> Evaluator:
        options = self._options
        assembly = Assembly(
            self._domain, settings, stepwise, self._simulations, options.chunk, rows
        )
        noisy = fun is not NOBODY and options.noisy
        form = Form(noisy, options.has_aux, options.gradient, objectives=options.objectives)

        def assemble() -> Evaluator:
            return assembly.evaluator(fun, args, options.constraints, options.args, form=form)

        evaluator = with_chunks(assemble(), self._job, assembly, assemble)
        if evaluator.constrained and not self._options.constraints:
            raise ValueError(
                "a Solver takes constraints when it is made, and not from with_constraints=True"
            )
        self._simulations = evaluator.hosted.simulations if evaluator.hosted else []
        return evaluator

    def _advance(
        self, state: State, fun: Any, args: PyTree, values: Array | None, settings: Settings
    ) -> State:
        asked, stepwise = self._checked(state), settings.disable_jit and not is_traced(state)
        evaluator, outside = self._evaluator(fun, args, len(asked.x), settings, stepwise), None
        if evaluator.hosted is not None:
            x = evaluator.for_host(self._job.space.rounded(asked.x))
            outside = evaluator.hosted.padded(x, asked.size)
        # A solver's work has no end to wait for, so it warns of the first failures.
        for simulation in () if self._warned or is_traced(outside) else self._simulations:
            self._warned |= simulation.warn_of_failures()
        state = transitions.step(self._job, evaluator.replace(hosted=None), state, values, outside)
        return self._handed_out(state, settings)
