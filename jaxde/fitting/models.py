"""The two kinds of model: as an objective for ``minimize``, and in the stages round that search."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxde.backend import inline, layout, meshes
from jaxde.backend.compile import Compiler, Destination, programs
from jaxde.backend.devices import local_devices
from jaxde.backend.layout import Layout
from jaxde.backend.placement import Placement
from jaxde.backend.settings import Settings
from jaxde.backend.tracing import is_traced, is_transformed
from jaxde.core.pytrees import leaves_in_order, map_in_order
from jaxde.evaluate.assembly import Assembly
from jaxde.evaluate.host.callback import call_back
from jaxde.evaluate.host.function import Host
from jaxde.evaluate.host.simulation import Simulation
from jaxde.evaluate.traced.failures import advised
from jaxde.evaluate.traced.tracer import Form
from jaxde.fitting.abscissae import Caller
from jaxde.fitting.curvature import Curvature
from jaxde.fitting.data import Data
from jaxde.fitting.least_squares import LeastSquares, TracedLeastSquares
from jaxde.fitting.losses import Target
from jaxde.fitting.refinement import Refined, refined
from jaxde.fitting.scouting import LANES, Scouted, scouted
from jaxde.fitting.solved import SolvedLeastSquares
from jaxde.variables.bounds import Domain

_JOINED = 16  # entries, up to which a stage's arrays travel as one


def _stage(problem: LeastSquares, steps: int | None, *given: Any) -> Any:
    """Without steps, the scouting from a key and any starting points. Else the refinement."""
    return scouted(problem, *given) if steps is None else refined(problem, steps, *given)


def _in_numpy(make: Callable[..., LeastSquares], steps: int | None, given: Any, inner: Any) -> Any:
    """A stage of ``make(target, space, held)``, computed in the ``inner`` type of floats."""
    target, space, held, *more = jax.tree.map(
        lambda a: np.asarray(a, inner if np.asarray(a).dtype.kind == "f" else None), given
    )
    with np.errstate(all="ignore"):
        found = _stage(make(target, space, held), steps, *more)
        return jax.tree.map(lambda a: np.asarray(a, given[1].dtype), found)


def _in_jax(steps: int | None, exact: bool, fast: bool, given: tuple[Any, ...]) -> Any:
    model, target, space, held, *more = given
    return _stage(TracedLeastSquares(model, target, space, held, exact, fast), steps, *more)


def _compile_stage(compile: Compiler, steps: int | None, exact: bool) -> Any:
    return compile(lambda given, _: _in_jax(steps, exact, False, compile.shared.unpack(given)), ())


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _embedded(platform: str | None, steps: int | None, exact: bool, fast: bool, given: Any) -> Any:
    def in_layout(chosen: Layout, given: Any) -> Any:
        with layout.using(chosen):
            return _in_jax(steps, exact, fast and chosen.cpu, given)

    on_cpu = anywhere = functools.partial(in_layout, Layout.PORTABLE)
    if given[0].program.sequential or meshes.is_absent():
        # One fit after another, so that each takes only the steps that it needs.
        on_cpu = jax.custom_batching.sequential_vmap(functools.partial(in_layout, Layout.CPU))
    return meshes.unconstrained(
        functools.partial(layout.by_platform, platform, on_cpu, anywhere), given
    )


class Model:
    """A model that JAX traces."""

    most_steps = 5000
    may_differentiate = True

    def __init__(
        self, fun: Any, data: Data, args: tuple[Any, ...], domain: Domain, settings: Settings
    ) -> None:
        self.fun, self.data, self.args, self.domain = fun, data, args, domain
        self.settings, self.on_host = settings, isinstance(fun, Host)
        self.call = Caller(fun.fun, np) if self.on_host else Caller(fun, jnp)

    def prepare(self, gradient: bool, fast: bool) -> Any:
        """Get ready for the stages. Gives all that they depend on, to see whether it is traced."""
        tracer = Assembly(self.domain, self.settings).trace
        self.traced = tracer("model", self._values, self.args, Form(gradient=gradient))
        self.may_differentiate = not self.traced.program.is_implicit
        self.exact = gradient and self.may_differentiate and self.traced.program.has_jacobian
        self.fast = fast
        return self.traced

    def _values(self, params: Any, *args: Any) -> Any:
        return self.data.flat(self.call(params, self.data.x, *args), jnp)

    def objective(self, target: Target) -> tuple[Any, tuple[Any, ...]]:
        """The loss as a function for ``minimize``, and its args."""
        return lambda *given: jax.tree.map(jnp.asarray, target).cost(
            self._values(*given), jnp
        ), self.args

    def stage(self, steps: int | None, target: Target, held: Any, *more: Any) -> Any:
        """Scout or refine. The answer is in NumPy, unless something is traced."""
        given, program = (self.traced, target, self.domain.space, held, *more), self.traced.program
        # Scouting needs only rough slopes, and a solver's own take long to compile and to run.
        exact = self.exact and not (program.has_solver and steps is None)
        if is_transformed(given):
            given = jax.tree.map(lax.stop_gradient, given)
            with meshes.mesh_of(given):
                return _embedded(layout.known_platform(), steps, exact, self.fast, given)
        with meshes.no_mesh(), advised():
            if program.has_solver:
                make = functools.partial(
                    SolvedLeastSquares, self.traced, self._compiled, exact=exact
                )
                return _in_numpy(make, steps, given[1:], self.domain.space.dtype)
            executable, packed = self._compiled(_compile_stage, given, steps, exact)
            return jax.tree.map(np.asarray, executable(packed, ()))

    def _compiled(self, build: Callable[..., Any], shared: Any, *options: Any) -> tuple[Any, Any]:
        device, program = local_devices()[0], self.traced.program
        placement = Placement((inline.instead_of(device) if program.is_self_contained else device,))
        where = Destination(placement, placement.layout(), _JOINED)
        return programs(build, shared, where, not program.holds_data(self.exact), *options)

    def close(self) -> None:
        """End any workers."""


class HostModel(Model):
    """A model in plain Python. Its stages run in NumPy and float64; inside JAX, as callbacks."""

    most_steps = 200
    _kept: Simulation | None = None

    def prepare(self, gradient: bool, fast: bool) -> Any:
        return leaves_in_order((self.data, self.args))

    def _as_host(self, reduce: Callable[..., Any]) -> Host:
        """The function ``reduce(values, first)`` of ``(params, (x, first), *args)``."""
        call, vectorized = self.call, self.fun.vectorized
        form = Data(None, jax.tree.map(lambda y: np.zeros(y.shape, y.dtype), self.data.y), None)

        def fun(params: Any, own: tuple[Any, Any], *args: Any) -> Any:
            found = call(params, own[0], *args)
            with np.errstate(all="ignore"):
                if not vectorized:
                    return reduce(form.flat(found, np), own[1])
                if isinstance(found, dict):
                    found = [
                        dict(zip(found, a, strict=True)) for a in zip(*found.values(), strict=True)
                    ]
                return np.array([reduce(form.flat(row, np), own[1]) for row in found])

        return dataclasses.replace(self.fun, fun=fun)

    def objective(self, target: Target) -> tuple[Any, tuple[Any, ...]]:
        host = self._as_host(lambda values, target: float(target.cost(values, np)))
        if is_traced(leaves_in_order(own := (self.data.x, target))):
            return host, (own, *self.args)
        fun = host.fun  # a checkpoint knows the user's args alone
        return dataclasses.replace(host, fun=lambda p, *args: fun(p, own, *args)), self.args

    def _simulation(self, args: tuple[Any, ...]) -> Simulation:
        host = self._as_host(lambda values, _: values)
        return Simulation("model", host, self.domain.structure, args, self.settings)

    @staticmethod
    def _simulated(simulation: Simulation, steps: int | None, given: tuple[Any, ...]) -> Any:
        if steps is not None:  # an earlier stage has said what fails
            simulation.trust()
        errors = np.geterr()

        def values(x: np.ndarray) -> np.ndarray:
            with np.errstate(**errors):
                return np.broadcast_to(simulation(x), (len(x), len(given[0].y)))

        return _in_numpy(functools.partial(LeastSquares, values), steps, given, float)

    def stage(self, steps: int | None, target: Target, held: Any, *more: Any) -> Any:
        given, args = (target, self.domain.space, held, *more), ((self.data.x, None), *self.args)
        if not is_transformed((given, leaves_in_order(args))):
            self._kept = self._kept or self._simulation(args)
            return self._simulated(self._kept, steps, given)
        inputs = [leaf for leaf in leaves_in_order(args) if is_traced(leaf)]
        places = iter(range(len(inputs)))
        known = map_in_order(lambda a: _Place(next(places)) if is_traced(a) else a, args)
        make = functools.partial(Simulation, "model", self._as_host(lambda values, _: values))
        structure, settings, run = self.domain.structure, self.settings, self._simulated

        def once(given: tuple[Any, ...], inputs: list[Any]) -> Any:
            args = map_in_order(lambda a: inputs[a.index] if isinstance(a, _Place) else a, known)
            simulation = make(structure, args, settings)
            try:
                return run(simulation, steps, given)
            finally:  # inside JAX nothing comes later that could end the workers
                simulation.finish()

        like = _shapes(steps, target, self.domain.space.dim, self.domain.space.dtype)
        return call_back(once, like, *jax.tree.map(lax.stop_gradient, (given, inputs)))

    def close(self) -> None:
        if self._kept is not None:
            self._kept.finish()


@dataclasses.dataclass
class _Place:
    """Stands for a traced argument, whose value a callback gets."""

    index: int


def _shapes(steps: int | None, target: Target, dim: int, dtype: np.dtype) -> Any:
    """The shapes of what a stage gives."""
    one, each, every = (jax.ShapeDtypeStruct(a, dtype) for a in ((), (dim,), target.y.shape))
    if steps is None:
        return Scouted._make([each, *[one] * 6, jax.ShapeDtypeStruct((LANES, dim), dtype)])
    square = jax.ShapeDtypeStruct((dim, dim), dtype)
    unit, curvature = jax.ShapeDtypeStruct(target.unit.shape, dtype), (each, each, square, each)
    return Refined(each, every, unit, one, one, Curvature(*curvature), each, one, each)
