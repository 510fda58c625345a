"""From functions and constraints, in all the forms that users write, to one ``Evaluator``."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_traced
from jaxde.core.capacity import MOST_DENSE
from jaxde.core.pytrees import leaves_in_order
from jaxde.core.types import ConstraintsLike
from jaxde.evaluate import chunks, scipy_constraints
from jaxde.evaluate.constraints import Constraint, Limits, as_list
from jaxde.evaluate.equalities import Gauge
from jaxde.evaluate.evaluator import Evaluator, Function
from jaxde.evaluate.host.calls import Call, HostCalls
from jaxde.evaluate.host.function import Host, host
from jaxde.evaluate.host.simulation import Simulation
from jaxde.evaluate.traced.batched import Batched, TracedBatches
from jaxde.evaluate.traced.function import Traced
from jaxde.evaluate.traced.tracer import PLAIN, Form, Tracer, UntraceableError
from jaxde.variables.bounds import Domain


class Assembly:
    """Binds the functions of one call. With ``stepwise``, JAX functions too see plain values."""

    def __init__(
        self,
        domain: Domain,
        settings: Settings,
        stepwise: bool = False,
        known: Iterable[Simulation] = (),
        chunk: int | None = None,
        rows: int = 2,
        digits: int | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.known = {same: same for same in known}  # of an earlier step; their workers serve again
        self.domain, self.settings, self.stepwise = domain, settings, stepwise
        # The digits to which points are rounded, and a default tolerance in place of the gauge's.
        self.digits, self.tolerance = digits, tolerance
        self.structure, self.dtype = domain.structure, domain.space.dtype
        self.trace = Tracer(self.structure, self.dtype, settings)
        # Batched functions are traced for these, which are guessed until the job is known.
        self.chunk, self.heights = chunk, {chunks.height(rows, chunk)}

    def _call(self, role: str, fun: Host, args: tuple[Any, ...]) -> Call:
        inputs = [leaf for leaf in leaves_in_order(args) if is_traced(leaf)]
        simulation = Simulation(role, fun, self.structure, args, self.settings)
        if self.known:
            simulation = self.known.get(simulation, simulation)
            simulation.refresh()
        return Call(simulation, inputs)

    def _once(
        self, role: str, fun: Callable[..., Any], args: tuple[Any, ...], form: Form
    ) -> Traced:
        if self.settings.enable_x64 or self.dtype != np.float64:
            return self.trace(role, fun, args, form)
        # The search is in float64 for a host objective's sake, and this function follows it,
        # unless x64 would break it, or change its random numbers.
        with contextlib.suppress(Exception):
            wide = Tracer(self.structure, self.dtype, self.settings._replace(enable_x64=True))
            traced = wide(role, fun, args, form)
            if not traced.program.draws:
                return traced
        with jax.enable_x64(False):
            return Tracer(self.structure, np.float32, self.settings)(role, fun, args, form)

    def _batches(
        self, role: str, fun: Callable[..., Any], args: tuple[Any, ...], form: Form
    ) -> TracedBatches:
        tallest, *others = sorted(self.heights, reverse=True)
        if tallest == self.structure.dim:
            # With as many rows as variables, a sum along the wrong axis would go unnoticed.
            self._once(role, fun, args, form._replace(rows=tallest + 1))
        traces = {tallest: self._once(role, fun, args, form._replace(rows=tallest))}
        for rows in others:
            with contextlib.suppress(Exception):  # it takes only one height, so others are padded
                traces[rows] = self._once(role, fun, args, form._replace(rows=rows))
        return TracedBatches(traces)

    def _bind(
        self, role: str, fun: Callable[..., Any], args: tuple[Any, ...], form: Form = PLAIN
    ) -> Function | Call:
        if isinstance(fun, Host):
            if fun.with_constraints and role != "objective":
                raise ValueError("with_constraints=True is for an objective: leave it out here")
            if form.noisy == "shared":
                raise ValueError('noisy="shared" hands out JAX keys: for jaxde.host use noisy=True')
            fun = dataclasses.replace(
                fun, has_aux=form.has_aux, chunk=self.chunk, objectives=form.objectives
            )
            return self._call(role, fun, args)
        if isinstance(fun, Batched):
            return self._batches(role, fun.fun, args, form)
        if form.noisy or form.has_aux or form.objectives or not self.stepwise:
            return self._once(role, fun, args, form)
        try:
            if is_traced(traced := self.trace.repeatable(role, fun, args, form)[0]):
                return traced
        except UntraceableError:
            pass  # one reason to turn jit off
        return self._call(role, host(lambda x, *args: fun(jax.device_put(x), *args)), args)

    def _constraint(
        self, given: object, args: tuple[Any, ...], form: Form
    ) -> tuple[Function | Call, Constraint]:
        if not scipy_constraints.is_scipys(given):
            if callable(given):
                given = Constraint(given)
            if not isinstance(given, Constraint):
                raise TypeError(
                    "a constraint must be a function, a jaxde.Constraint, or SciPy's "
                    f"NonlinearConstraint, LinearConstraint or Bounds; not {given!r}"
                )
            return self._bind("constraint", given.fun, args, form), given
        rule, args = scipy_constraints.translated(given, self.domain)
        if isinstance(rule.fun, Host | Batched) or not hasattr(given, "fun"):
            return self._bind("constraint", rule.fun, args, form), rule
        # SciPy's users write NumPy. The trace is kept only where it must give the same values.
        with contextlib.suppress(Exception):  # a fault of the user's shows again on the host
            traced, repeats = self.trace.repeatable("constraint", rule.fun, args, form)
            alike = repeats and not scipy_constraints.differs_in_jax(rule.fun, self.domain)
            if alike or is_traced(traced):
                return self._bind("constraint", rule.fun, args, form), rule
        return self._call("constraint", host(rule.fun), args), rule

    def _limits(self, rule: Constraint) -> Limits:
        if self.tolerance is not None and rule.tolerance is None:
            rule = dataclasses.replace(rule, tolerance=self.tolerance)
        if not rule.needs_gauge:
            return rule.limits()
        xp = jnp if is_traced(self.domain.space) else np
        return rule.limits()._replace(gauge=Gauge.of(self.domain, xp, self.digits))

    def _guard(self, rule: Constraint) -> Limits | None:
        return self._limits(rule).only(rule.keep_feasible)

    def evaluator(
        self,
        fun: Any,
        args: tuple[Any, ...],
        constraints: ConstraintsLike,
        constraint_args: tuple[Any, ...],
        offset: float = 0.0,
        form: Form = PLAIN,
    ) -> Evaluator:
        """Everything traced or bound. Without ``fun``, the caller evaluates."""
        bound = None if fun is NOBODY else self._bind("objective", fun, args, form)
        plain = Form(gradient=form.gradient)
        terms = [self._constraint(given, constraint_args, plain) for given in as_list(constraints)]
        calls = tuple(
            f.replace(limits=self._limits(rule), guard=self._guard(rule))
            for f, rule in terms
            if isinstance(f, Call)
        )
        called = bound if isinstance(bound, Call) else None
        traced = [(f, rule) for f, rule in terms if not isinstance(f, Call)]
        outside = bool(calls) or bool(called and called.simulation.host.with_constraints)
        room = 24 + 5 * self.structure.dim if outside and self.structure.dim <= MOST_DENSE else 0
        return Evaluator(
            None if isinstance(bound, Call) else bound,
            tuple((f, self._limits(rule)) for f, rule in traced),
            np.asarray(offset, self.dtype) if offset else None,  # type: ignore[arg-type]
            HostCalls(called, calls, room) if called or calls else None,
            tuple(self._guard(rule) for _, rule in traced),
            violated_outside=outside,
            outside_residuals=room,
            noisy=called is None and form.noisy,
            gradient=form.gradient,
        ).with_objectives(form.objectives.count if form.objectives else 0)


NOBODY = object()  # in place of an objective that the caller evaluates
