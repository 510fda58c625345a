"""The objective and the constraints together: from a ticket to its answer."""

import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import DTypeLike

from jaxde.backend.program import Program
from jaxde.core.pytrees import Struct, static
from jaxde.core.seeds import as_keys
from jaxde.core.space import Space
from jaxde.evaluate.chunks import in_chunks
from jaxde.evaluate.constraints import Limits
from jaxde.evaluate.host.calls import HostCalls
from jaxde.evaluate.ticket import Answer, Ticket
from jaxde.evaluate.traced.batched import TracedBatches
from jaxde.evaluate.traced.function import Traced
from jaxde.numerics.control import if_needed
from jaxde.numerics.random import Stream
from jaxde.numerics.rows import select

Function = Traced | TracedBatches


class Evaluator(Struct):
    """What is minimised, and subject to what.

    What JAX cannot compute comes from outside, as an answer that this completes: from ``hosted``,
    or from a caller who evaluates.
    """

    fun: Function | None = None  # None if the values come from outside
    constraints: tuple[tuple[Function, Limits], ...] = ()
    offset: Array | None = None  # subtracted from the values of a problem whose optimum is not 0
    hosted: HostCalls | None = None
    guards: tuple[Limits | None, ...] = ()  # of each constraint: where values may be read
    violated_outside: bool = static(default=False)
    outside_residuals: int = static(default=0)
    noisy: bool | str = static(default=False)  # if "shared", a batch has one key for all its rows
    chunk: int | None = static(default=None)  # the most points that are evaluated at once
    gradient: bool = static(default=True)  # whether the user allows derivatives
    fast_math: bool = static(default=False)  # with vectorised elementary functions
    objectives: int = static(default=0)  # their number, if there are several

    def __call__(
        self, ticket: Ticket, space: Space, outside: Answer | None = None, mesh: Mesh | None = None
    ) -> Answer:
        """Host functions are called back for the rows that count, unless ``outside`` is given.

        The devices of a mesh share the rows.
        """
        x, wish = space.rounded(ticket.x), ticket.gradients
        if wish and wish.rows == len(x) and wish.due is None and self.differentiable():
            return self._with_gradients(x)
        if outside is None and self.hosted is not None:
            outside = self.hosted.padded(self.for_host(x), ticket.size)
        noise = None
        if self.noisy and ticket.key is not None:
            shape = (2,) if self.noisy == "shared" else (len(x), 2)
            noise = Stream(ticket.key, x.dtype, "noise").bits(shape)
        found = self._answer(x, noise, outside) if mesh is None else self._shared(mesh, x, noise)
        return self.differentiated(ticket, space, found)

    def differentiated(self, ticket: Ticket, space: Space, answer: Answer) -> Answer:
        """The answer with the derivatives that the ticket asks for."""
        if (wish := ticket.gradients) is None or not self.differentiable():
            return answer
        x = space.rounded(ticket.x[: wish.rows])

        def derivatives(_: object) -> tuple[Array | None, ...]:
            return self._with_gradients(x)[3:]

        jacobian = jnp.zeros((len(x), self.residuals, space.dim), x.dtype)
        unread: tuple[Array | None, ...] = jnp.zeros_like(x), jacobian if self.residuals else None
        found = if_needed(lambda: True if wish.due is None else wish.due, derivatives, unread)
        return answer._replace(gradient=found[0], jacobian=found[1])

    def _answer(self, x: Array, noise: Array | None, outside: Answer | None = None) -> Answer:
        own, common = _parted(noise)

        def some(x: Array, own: Array | None, outside: Answer | None) -> Answer:
            values = self.values(x, common if own is None else own, outside)
            return Answer(values, *self.violations(x, outside))

        return in_chunks(some, self.chunk, x, own, outside)

    def _shared(self, mesh: Mesh, x: Array, noise: Array | None) -> Answer:
        padding = ((0, -len(x) % mesh.size), (0, 0))
        own, key = _parted(noise)
        padded, own = jax.tree.map(lambda a: jnp.pad(a, padding, mode="edge"), (x, own))
        common, rows = PartitionSpec(), PartitionSpec(*mesh.axis_names)

        def share(evaluator: Self, key: Array | None, x: Array, own: Array | None) -> Answer:
            found = evaluator._answer(x, key if own is None else own)
            return lax.all_gather(found, mesh.axis_names, tiled=True)

        answer = jax.shard_map(
            share,
            mesh=mesh,
            in_specs=(common, common, rows, rows),
            out_specs=common,
            check_vma=False,
        )(self, key, padded, own)
        return jax.tree.map(lambda a: a[: len(x)], answer)

    def _with_gradients(self, x: Array) -> Answer:
        return in_chunks(self._all_with_gradients, self.chunk, x)

    def _all_with_gradients(self, x: Array) -> Answer:
        exact = self.replace(fast_math=False)
        values, pull = jax.vjp(exact.values, x)
        parts = [jax.vmap(jax.jacrev(lambda a, f=f: f(a[None])[0]))(x) for f, _ in self.constraints]
        jacobian = jnp.concatenate([a for p in parts for a in (p, -p)], 1) if parts else None
        return Answer(values, *exact.violations(x), pull(jnp.ones_like(values))[0], jacobian)

    def values(self, x: Array, noise: Array | None = None, outside: Answer | None = None) -> Array:
        """The objective's value at each row. ``noise`` holds the bits of the keys."""
        if self.fun is None:
            assert outside is not None
            values = outside.value
        else:
            keys = None if noise is None else as_keys(noise)
            values = self.fun(x, keys, self.fast_math)
            values = values if self.objectives else values[:, 0]
            if outside is not None:  # a host constraint may have barred the point
                values = jnp.where(outside.value == jnp.inf, jnp.inf, values)
        if self.guarded:
            values = select(self._barred(x), jnp.inf, values)
        return values if self.offset is None else values - self.offset

    def violations(
        self, x: Array, outside: Answer | None = None
    ) -> tuple[Array | None, Array | None]:
        """At each row the total violation, and the residuals. Both are None without constraints."""
        outputs = [self._limited(fun, limits, x) for fun, limits in self.constraints]
        excess = [limits.excess(values).sum(axis=1) for limits, values in outputs]
        residuals = [limits.residuals(values) for limits, values in outputs]
        if outside is not None and self.violated_outside:
            excess.append(outside.violation)
            residuals += [outside.residuals] * bool(self.outside_residuals)
        return (
            functools.reduce(jnp.add, excess) if excess else None,
            jnp.concatenate(residuals, axis=1) if residuals else None,
        )

    def _limited(self, fun: Function, limits: Limits, x: Array) -> tuple[Limits, Array]:
        call = functools.partial(fun, keys=None, fast=self.fast_math)
        return limits.at(x, values := call(x), call), values

    def _barred(self, x: Array) -> Array:
        pairs = zip(self.constraints, self.guards, strict=True)
        guarded = [self._limited(f, guard, x) for (f, _), guard in pairs if guard is not None]
        excess = [guard.excess(values).sum(axis=1) for guard, values in guarded]
        return ~(functools.reduce(jnp.add, excess) <= 0)

    def for_host(self, x: Array) -> Array:
        """The points, with NaN for those at which no host function may be called."""
        if not self.guarded:
            return x
        return jnp.where(in_chunks(self._barred, self.chunk, x)[:, None], jnp.nan, x)

    def blank(self, shape: tuple[int, ...], dtype: DTypeLike) -> Answer:
        """Zeros in the form of an answer from outside, with these leading axes."""
        outline = self.violated_outside, self.outside_residuals, self.objectives
        return Answer.blank(shape, dtype, *outline)

    def with_objectives(self, count: int) -> Self:
        """For an objective that gives so many values."""
        hosted = self.hosted and self.hosted.replace(objectives=count)
        return self.replace(objectives=count, hosted=hosted)

    @property
    def on_host(self) -> bool:
        """Whether anything comes from outside."""
        return self.fun is None or self.violated_outside

    @property
    def constrained(self) -> bool:
        """Whether there are constraints of either kind."""
        return bool(self.constraints) or self.violated_outside

    @property
    def guarded(self) -> bool:
        """Whether a traced constraint is to be kept feasible."""
        return any(guard is not None for guard in self.guards)

    @property
    def residuals(self) -> int:
        """The number of one-sided constraints in an answer."""
        sizes = (math.prod(fun.program.shape) // fun.points for fun, _ in self.constraints)
        return 2 * sum(sizes) + self.outside_residuals

    @property
    def functions(self) -> list[Function]:
        """The traced parts."""
        return [f for f in (self.fun, *(c for c, _ in self.constraints)) if f is not None]

    @property
    def programs(self) -> list[Program]:
        """The programs of the traced parts."""
        return [f.program for f in self.functions]

    @property
    def peak(self) -> int:
        """The entries of the largest array in the traced parts, for one point."""
        return max((f.program.peak // f.points for f in self.functions), default=0)

    @property
    def sequential(self) -> bool:
        """Whether JAX cannot evaluate runs side by side."""
        return any(program.sequential for program in self.programs)

    @property
    def is_self_contained(self) -> bool:
        """Whether the traced parts only compute."""
        return all(program.is_self_contained for program in self.programs)

    def differentiable(self) -> bool:
        """Whether a local search can use its gradient."""
        plain = self.gradient and not self.noisy and not self.on_host
        return plain and all(program.differentiable for program in self.programs)


def _parted(noise: Array | None) -> tuple[Array | None, Array | None]:
    """The bits of a key for each row, and those of one for all. At most one of the two is there."""
    return (noise, None) if noise is not None and noise.ndim > 1 else (None, noise)
