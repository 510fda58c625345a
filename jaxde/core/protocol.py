"""What an algorithm is: parameters, and pure ``init``, ``ask`` and ``tell`` on a state."""

import dataclasses
import re
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax.numpy as jnp
from jax import Array

from jaxde.backend.tracing import is_traced
from jaxde.core import checks
from jaxde.core.fitness import Population
from jaxde.core.pytrees import Struct
from jaxde.core.space import Space
from jaxde.core.types import AlgorithmState, Notes
from jaxde.numerics.random import Stream

REPAIRS = ("midpoint", "reflect", "redraw", "clip")
_LARGEST = 1e308


class Task(NamedTuple):
    """What is known of a job before it is compiled, for ``Algorithm.default_population``.

    Attributes:
        dim: the number of variables.
        max_evals: the budget, or None if it is in generations alone.
        max_generations: that in generations, or None.
        constrained: whether there are constraints.
        differentiable: whether a phase can have gradients.
    """

    dim: int
    max_evals: int | None
    max_generations: int | None
    constrained: bool
    differentiable: bool
    residuals: int = 0  # one-sided constraints whose values a local search can see
    noisy: bool = False
    shared: bool = False  # the noise is the same within a batch, and only there
    width: int | None = None  # the points that the user wants evaluated in each step
    workers: int = 1  # the points that can be evaluated at once, for the default to fill
    starts: int = 0  # the points of x0
    bounded: bool = True  # some limit may be finite
    polish: bool = False
    costly: bool = False  # so the search may spend time to save evaluations
    probes: bool = True  # the default may; not in a checkpoint that began without a probe
    free: int = 0  # the variables that their bounds do not fix
    discrete: tuple[bool, ...] = ()  # of each variable, if the objective is costly
    unordered: tuple[bool, ...] = ()

    def evaluations(self, members: int) -> int:
        """The budget in evaluations, if each generation has so many."""
        return self.max_evals or members * ((self.max_generations or 0) + 1)


class Context(NamedTuple):
    """What the engine lets an algorithm see. In ``tell`` the counts include the batch.

    Attributes:
        rng: random numbers: ``uniform(shape, low, high)``, ``normal``, ``cauchy``, ``exponential``,
            ``bernoulli(shape, chance)``, ``integers(shape, size)`` and ``categorical(n, weights)``.
        space: the box, with ``lower``, ``upper``, ``dim`` and ``dtype``.
        progress: the share of the budget that is spent, from 0 to 1.
        generation: the generations completed.
        nfev: the evaluations spent.
        remaining: those that are left.
        best: the best point before this batch, a ``Population`` of one.

    >>> def ask(self, state, ctx: jaxde.Context):
    ...     return jaxde.Batch(ctx.best.x + (1 - ctx.progress) * ctx.rng.normal(state.x.shape))
    >>> Shrink = type("Shrink", (jaxde.algorithms.DE,), {"ask": ask})
    >>> bool(jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=Shrink()).fun < 0.01)
    True
    """

    rng: Stream
    space: Space
    progress: Array
    generation: Array
    nfev: Array
    remaining: Array
    best: Population
    tol: Array | None
    # In `tell` alone:
    gradient: Array | None = None  # at the rows for which the phase asks; NaN if unknown
    residuals: Array | None = None  # for each row, constraints that hold where they are <= 0
    jacobian: Array | None = None  # theirs, at the same rows as the gradient


class Batch(NamedTuple):
    """Candidates, which the engine repairs, evaluates and hands to ``tell``.

    Attributes:
        x: the points, one a row. Their number may not change during a run.
        parents: the points that midpoint repair moves towards. Without them it clips.
        notes: anything that ``tell`` needs, such as each trial's F.
        size: only this many leading rows count; by default all.
        sloped: False does without the gradients of a phase that has some.

    >>> jaxde.Batch(jnp.zeros((10, 2)), size=4).x.shape
    (10, 2)
    """

    x: Array
    parents: Array | None = None
    notes: Any = None
    size: Array | None = None
    sloped: Array | None = None


class Phase(NamedTuple):
    """One kind of batch, with a shape of its own, for ``Algorithm.phases``.

    Attributes:
        ask: as an algorithm's. If it is None, ``tell`` gets no trials and only changes the state.
        tell: as an algorithm's.
        generation: whether it counts as a generation.
        gradient: so many leading rows get one, as ``ctx.gradient``, and count twice against the
            budget. True is one row, with no leading axis.
    """

    ask: Callable[[Any, Context], Batch] | None
    tell: Callable[[Any, Any, Any, Context], Any]
    generation: bool = True
    gradient: int = 0


def number(default: float, low: float = -_LARGEST, high: float = _LARGEST) -> Any:
    """Declare a parameter of an algorithm that is checked: ``rate: float = number(0.1, 0, 1)``.

    Args:
        default: its value unless one is given.
        low: the least that it may be; by default it must only be finite.
        high: the most.
    """
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def integer(default: int | None, least: int = 1) -> Any:
    """Declare a parameter that is a count. It may be None if its default is."""
    return dataclasses.field(default=default, metadata={"least": least})


def choice(default: str, options: Iterable[str]) -> Any:
    """Declare a parameter that is one of some names."""
    return dataclasses.field(default=default, metadata={"options": tuple(options)})


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


@dataclass_transform(frozen_default=True)
class Algorithm(Struct):
    """Base class of algorithms. Annotated class attributes become keyword parameters.

    Those annotated ``float`` are traced: they can be swept with ``vmap``, and changed without a
    new compilation. The others are static.

    A subclass defines ``ask`` and ``tell``, and ``init`` if its state is more than a population.

    Args:
        population: the number of members; by default the algorithm's own choice.
        repair: what becomes of a coordinate outside the box. With "midpoint" it goes halfway from
            its parent to the bound, "reflect" mirrors it, "redraw" draws it anew, and "clip" puts
            it on the bound.

    >>> class Walk(jaxde.Algorithm):
    ...     step: float = 0.1
    ...     def ask(self, state, ctx):
    ...         return jaxde.Batch(state.x + self.step * ctx.rng.normal(state.x.shape))
    ...     def tell(self, state, trials, notes, ctx):
    ...         return state.accept(trials, trials.fitness < state.fitness)
    >>> bool(jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=Walk()).fun < 0.01)
    True
    """

    name: ClassVar[str]
    uses_gradient: ClassVar[bool] = False
    _ranks_within_batch: ClassVar[bool] = False  # it never compares values of two batches
    _keeps_old_values: ClassVar[bool] = False  # it returns to points that are no longer members
    _for_fronts: ClassVar[bool] = False  # it takes several objectives, and nothing else
    _warms_up: ClassVar[bool] = True  # it may spread out a first population that is an earlier one

    population: int | None = None
    repair: str = "midpoint"

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__.lower()
        if cls.__doc__ and " repair: " not in cls.__doc__:  # so that `help` shows it for each
            line = r"\g<0>\1    repair: as for every ``jaxde.Algorithm``.\n"
            cls.__doc__ = re.sub(r"(?m)^( *)Args:\n", line, cls.__doc__, count=1)
        super().__init_subclass__()

    @staticmethod
    def _is_static(field: dataclasses.Field[Any]) -> bool:
        nested = isinstance(field.type, type) and issubclass(field.type, Struct)
        return not (nested or field.type in (float, "float"))

    def __post_init__(self) -> None:
        values = vars(self)
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            name, value, rule = field.name, values[field.name], field.metadata
            if "range" in rule:
                checks.within(name, value, *rule["range"])
            elif "least" in rule and not (value is None and field.default is None):
                values[name] = checks.count(name, value, rule["least"])
            elif "options" in rule:
                values[name] = checks.known(name, value, rule["options"])
            elif field.type is bool and value not in (True, False):
                raise ValueError(f"{name} must be True or False, not {value!r}")
        for name in [name for name in values if name.endswith("_min")]:
            pair = values[name], values.get(top := f"{name[:-4]}_max")
            if not is_traced(pair) and all(map(_is_number, pair)) and pair[0] > pair[1]:
                raise ValueError(f"{name} cannot exceed {top}, but {pair[0]} > {pair[1]}")
        values["repair"] = checks.known("repair", self.repair, REPAIRS)
        if self.population is not None:
            label = f"the population of {self.name}"
            values["population"] = checks.count(label, self.population, self.min_population())

    def min_population(self) -> int:
        """The fewest members that the method works with."""
        return 4

    def default_population(self, task: Task) -> int:
        """The number of members if the user names none."""
        return 100

    def prepare(self, task: Task) -> Self:
        """Fill in the parameters that depend on the job. Runs in Python, before compilation."""
        return self.replace(population=self.population or self.default_population(task))

    def sample(self, ctx: Context) -> Array:
        """The first population."""
        assert self.population is not None, "prepare() sets it"
        return ctx.space.sample(ctx.rng, self.population)

    def init(self, population: Population, ctx: Context) -> AlgorithmState:
        """The state, any pytree, given the evaluated first population."""
        return population

    def ask(self, state: AlgorithmState, ctx: Context) -> Batch:
        """The next candidates."""
        raise NotImplementedError(f"{type(self).__name__} must define ask(state, ctx)")

    def tell(
        self, state: AlgorithmState, trials: Population, notes: Notes, ctx: Context
    ) -> AlgorithmState:
        """The next state, given the repaired and evaluated candidates."""
        raise NotImplementedError(
            f"{type(self).__name__} must define tell(state, trials, notes, ctx)"
        )

    def phases(self) -> tuple[Phase, ...]:
        """Every kind of batch that the method asks for."""
        return (Phase(self.ask, self.tell),)

    def cycles(self) -> list[dict[int, int]]:
        """For runs in lock step: the phases that alternate, and the steps that each gets a turn.

        They decide how long runs wait for each other, and never what they do.
        """
        return [{phase: 1} for phase in range(len(self.phases()))]

    def phase(self, state: AlgorithmState, ctx: Context) -> Array | int:
        """The index of the phase that comes next."""
        return 0

    def parameters(self, state: AlgorithmState, ctx: Context) -> dict[str, Array]:
        """Adaptive parameters worth a place in the history."""
        return {}

    def answer(self, state: AlgorithmState, best: Population) -> Population:
        """What the run reports, given the best point that it has seen."""
        return best

    def members(self, state: AlgorithmState) -> Any:
        """The points of ``result.population``, or None. It only picks an array from the state."""
        found = population_in(state)
        return None if found is None else found.x

    def extended(self, state: AlgorithmState, share: float) -> AlgorithmState:
        """The state, in NumPy, for a larger budget, of which the old one is this share."""
        return state

    def estimates(self, state: AlgorithmState, ctx: Context) -> Array:
        """Under noise: a few guesses at the minimiser, one a row."""
        members = population_in(state)
        return ctx.best.x[None] if members is None else centres(members)

    def converged(self, state: AlgorithmState, ctx: Context) -> Array:
        """Whether ``tol`` is met."""
        if (members := population_in(state)) is None:
            raise AttributeError(f"for tol, the state of {self.name} needs a field `population`")
        return collapsed(members, ctx)


def is_ours(algorithm: object) -> bool:
    """Whether jaxde defines it, and not a user."""
    return type(algorithm).__module__.startswith("jaxde.")


def population_in(state: AlgorithmState) -> Population | None:
    """The members of a state, if it keeps them in the usual place."""
    found = getattr(state, "population", state)
    return found if isinstance(found, Population) else None


def centres(population: Population) -> Array:
    """The best member, and the centres of the best quarter and of all. A mean cancels noise."""
    ranks, n = population.fitness.ranks(), jnp.sum(~jnp.isnan(population.fitness.value))
    limits = jnp.maximum(jnp.stack([0 * n, n // 4, n]), 1).astype(jnp.int32)
    return jnp.mean(
        population.x[None] + jnp.zeros((3, 1, 1), population.x.dtype),
        axis=1,
        where=(ranks[None] < limits[:, None])[..., None],
    )


def describe(algorithm: Struct, **instead: object) -> str:
    """The name and every parameter, as stored files record them. Some may be given ``instead``."""
    fields, parts = dataclasses.fields(algorithm), []  # type: ignore[arg-type]
    for name, value in ({f.name: getattr(algorithm, f.name) for f in fields} | instead).items():
        text = describe(value) if isinstance(value, Struct) else getattr(value, "__name__", value)
        parts.append(f"{name}={text!s}")
    return f"{getattr(algorithm, 'name', '')}({', '.join(sorted(parts))})"


def collapsed(population: Population, ctx: Context, size: Array | None = None) -> Array:
    """Whether the first ``size`` members agree: in x to ``tol`` of the box, or exactly in fitness.

    Neither test depends on the offset of f, or on the units of f or x.
    """
    assert ctx.tol is not None
    n = len(population.x)
    unused = jnp.arange(n) >= (n if size is None else size)
    x, fitness = ctx.space.rounded(population.x), population.fitness
    x = jnp.where(unused[:, None], x[0], x)
    close = jnp.all(x.max(axis=0) - x.min(axis=0) <= ctx.tol * ctx.space.width)
    level = (fitness.value == fitness.value[0]) & fitness.feasible & jnp.isfinite(fitness.value)
    return close | jnp.all(level | unused)
