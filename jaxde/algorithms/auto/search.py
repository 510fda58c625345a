"""What ``auto`` needs of each of its searches, and the state that they share."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxde.algorithms.auto.schedule import Claims
from jaxde.core.fitness import Fitness, Population
from jaxde.core.protocol import Batch, Context
from jaxde.numerics.rows import window

if TYPE_CHECKING:
    from jaxde.algorithms.auto.portfolio import Portfolio


class State(NamedTuple):
    """A field for each search, which is None if the job rules it out, and then the ledger."""

    descents: Any
    strategy: Any
    evolution: Any
    axes: Any
    classic: Any
    search: Array  # the account whose batch is next
    regime: Array  # the strategy's account: SMALL or LARGE
    sloped: Array  # whether the descents have rows in that batch
    opening: Array  # the first descent is under way
    settled: Array  # a DE has converged
    spent: Array  # by account: shares of the budget,
    runs: Array  # runs that have begun, or for the descents ended,
    records: Fitness  # and the best values
    polished: Fitness  # the best point, as a descent last began there or led to it
    clock: Array  # the progress after the last batch
    findings: Any = None  # of the probe, if there is one

    @property
    def committed(self) -> Array | bool:
        """Whether the DE has the budget to itself, as it may until it has converged."""
        found = self.findings
        return found is not None and found.loose & found.rough & ~self.settled


class Turn(NamedTuple):
    """A batch that has been evaluated."""

    trials: Population  # all of it
    offset: Array | int  # where the rows of the search whose turn it was begin
    fitness: Fitness  # theirs
    notes: dict[str, Any]  # of each search's batch, by its field
    cost: Array  # as a share of the budget
    before: Fitness  # the best until now
    leader: Array  # the best row

    @property
    def own(self) -> Population:
        """The rows of the search whose turn it was."""
        return Population(window(self.trials.x, self.offset, len(self.fitness.value)), self.fitness)


class Search:
    """One search of a portfolio. Its state is in the ``State``, under the name ``field``.

    It is charged to an account of the schedule, or to one of several.
    """

    field: ClassVar[str]
    accounts: ClassVar[tuple[int, ...]]

    def __init__(self, plan: "Portfolio") -> None:
        self.plan = plan

    def start(self, population: Population, ctx: Context) -> object:
        """Its first state."""
        raise NotImplementedError

    def propose(self, state: State, ctx: Context) -> Batch:
        """A batch as wide as the plan says."""
        raise NotImplementedError

    def blank_notes(self, ctx: Context) -> object:
        """Anything in the shape of that batch's notes."""
        return None

    def absorb(self, state: State, turn: Turn, ctx: Context) -> State:
        """Learn from a batch, which may have been another's."""
        raise NotImplementedError

    def has_settled(self, state: State) -> Array | None:
        """Whether it has converged, and needs random points next; None if it never does."""
        return None

    def leads(self, state: State, ctx: Context) -> ArrayLike:
        """For each account, whether this search has a reason of its own to raise its share."""
        return False

    def prepared(self, state: State, claims: Claims, ctx: Context) -> tuple[State, Claims]:
        """Get ready for the next turn, and amend the claims by which that is given out."""
        return state, claims
