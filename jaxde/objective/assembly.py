"""From functions and constraints, in all the forms that users write, to one ``Objective``."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.capacity import MOST_DENSE
from jaxde.core.settings import Settings
from jaxde.core.struct import is_traced, leaves_in_order
from jaxde.core.structure import Structure
from jaxde.objective.constraints import Constraint, as_list, dense, is_scipys
from jaxde.objective.host import Host, host
from jaxde.objective.hosted import Call, Hosted
from jaxde.objective.objective import Objective
from jaxde.objective.simulation import Simulation
from jaxde.objective.traced import Traced, Tracer, UntraceableError


def _flat(x: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def _linear(x: Any, matrix: Array) -> Array:
    return jnp.matmul(matrix.astype(_flat(x).dtype), _flat(x), precision="highest")


class Assembly:
    """Binds the functions of one call. With ``stepwise``, JAX functions too see plain values."""

    def __init__(
        self,
        structure: Structure,
        dtype: Any,
        settings: Settings,
        stepwise: bool = False,
        known: Any = (),
    ) -> None:
        self.known = dict(known)  # simulations of an earlier step, whose workers may serve again
        self.structure, self.dtype, self.settings = structure, dtype, settings
        self.trace, self.stepwise = Tracer(structure, dtype, settings), stepwise

    def _call(self, role: str, fun: Host, args: tuple[Any, ...]) -> Call:
        inputs = [leaf for leaf in leaves_in_order(args) if is_traced(leaf)]
        simulation = Simulation(role, fun, self.structure, args, self.settings)
        if self.known:
            simulation = self.known.get(simulation, simulation)
            simulation.refresh()
        return Call(simulation, inputs)

    def _traced(self, role: str, fun: Any, args: tuple[Any, ...], keyed: bool) -> Traced:
        if self.settings.enable_x64 or self.dtype != np.float64:
            return self.trace(role, fun, args, keyed)
        # The search is in float64 for a host objective's sake, and this function follows it,
        # unless x64 would break it, or change its random numbers.
        with contextlib.suppress(Exception):
            wide = Tracer(self.structure, self.dtype, self.settings._replace(enable_x64=True))
            traced = wide(role, fun, args, keyed)
            if "random_bits" not in traced.program.primitives:
                return traced
        with jax.enable_x64(False):
            return Tracer(self.structure, np.float32, self.settings)(role, fun, args, keyed)

    def _bind(
        self, role: str, fun: Any, args: tuple[Any, ...], keyed: bool = False
    ) -> Traced | Call:
        if isinstance(fun, Host):
            if fun.with_constraints and role != "objective":
                raise ValueError("with_constraints=True is for an objective: leave it out here")
            return self._call(role, fun, args)
        if keyed or not self.stepwise:
            return self._traced(role, fun, args, keyed)
        try:
            if is_traced(traced := self.trace.repeatable(role, fun, args)[0]):
                return traced
        except UntraceableError:
            pass  # one reason to turn jit off
        return self._call(role, host(lambda x, *args: fun(jax.device_put(x), *args)), args)

    def _constraint(self, given: Any, args: tuple[Any, ...]) -> tuple[Traced | Call, Constraint]:
        if not is_scipys(given):
            if callable(given):
                given = Constraint(given)
            if not isinstance(given, Constraint):
                raise TypeError(
                    "a constraint must be a function, a jaxde.Constraint, or SciPy's "
                    f"NonlinearConstraint, LinearConstraint or Bounds; not {given!r}"
                )
            return self._bind("constraint", given.fun, args), given
        linear = hasattr(given, "A")
        fun = _linear if linear else getattr(given, "fun", _flat)
        args = (dense(given.A, self.structure.dim),) if linear else ()
        limits = Constraint(
            fun, given.lb, given.ub, keep_feasible=getattr(given, "keep_feasible", False)
        )
        try:
            return self._bind("constraint", fun, args), limits
        except UntraceableError:
            return self._call("constraint", host(fun), args), limits  # SciPy's users write NumPy

    def objective(
        self,
        fun: Any,
        args: tuple[Any, ...],
        constraints: Any,
        constraint_args: tuple[Any, ...],
        offset: float = 0.0,
        noisy: bool = False,
    ) -> Objective:
        """Everything traced or bound. Without ``fun``, the caller evaluates."""
        bound = None if fun is NOBODY else self._bind("objective", fun, args, noisy)
        terms = [self._constraint(given, constraint_args) for given in as_list(constraints)]
        calls = tuple(
            f.replace(limits=rule.limits(), guard=rule.guard())
            for f, rule in terms
            if isinstance(f, Call)
        )
        called = bound if isinstance(bound, Call) else None
        traced = [(f, rule) for f, rule in terms if isinstance(f, Traced)]
        outside = bool(calls) or bool(called and called.simulation.host.with_constraints)
        room = 24 + 5 * self.structure.dim if outside and self.structure.dim <= MOST_DENSE else 0
        return Objective(
            bound if isinstance(bound, Traced) else None,
            tuple((f, rule.limits()) for f, rule in traced),
            np.asarray(offset, self.dtype) if offset else None,  # type: ignore[arg-type]
            Hosted(called, calls, room) if called or calls else None,
            tuple(rule.guard() for _, rule in traced),
            violated_outside=outside,
            outside_residuals=room,
            noisy=noisy and called is None,
        )


NOBODY = object()  # in place of an objective that the caller evaluates
