"""Classic differential evolution."""

from jaxde.core.fitness import Population
from jaxde.core.protocol import Algorithm, Batch, Context, choice, number
from jaxde.operators.crossover import CROSSOVERS
from jaxde.operators.mutation import DONORS, mutate

STRATEGIES = [f"{mutation}/{crossover}" for mutation in DONORS for crossover in CROSSOVERS]


class DE(Algorithm):
    """DE with fixed F and CR (Storn and Price, 1997).

    ``strategy`` is a mutation and a crossover, such as "best/2/exp". "current-to-rand/1" alone
    has no crossover. Ties go to the trial.

    Source: https://doi.org/10.1023/A:1008202821328

    Args:
        population: the number of members; by default 100.
        F: the factor on a difference of members, from 0 to 2.
        CR: the crossover rate: the chance that a coordinate comes from the mutant, from 0 to 1.
        strategy: a mutation and "/bin" or "/exp". The mutations are rand/1, rand/2, best/1, best/2,
            current-to-best/1, current-to-best/2, current-to-rand/1, rand-to-best/1 and randrl/1.

    >>> method = jaxde.algorithms.get("de", population=20)
    >>> result = jaxde.minimize(lambda x: x @ x, [(-5, 5)] * 2, algorithm=method, max_evals=4000)
    >>> bool(result.fun < 0.1)
    True
    """

    repair: str = "redraw"
    F: float = number(0.5, 0, 2)
    CR: float = number(0.9, 0, 1)
    strategy: str = choice("rand/1/bin", [*STRATEGIES, "current-to-rand/1"])

    def min_population(self) -> int:
        return DONORS[self._parts()[0]] + 1

    def _parts(self) -> tuple[str, str]:
        base, differences, *crossover = self.strategy.split("/")
        return f"{base}/{differences}", "".join(crossover)

    def ask(self, state: Population, ctx: Context) -> Batch:
        mutation, crossover = self._parts()
        trials = mutate(mutation, ctx.rng, state, self.F)
        if crossover:
            trials = CROSSOVERS[crossover](ctx.rng, state.x, trials, self.CR)
        return Batch(trials, state.x)

    def tell(self, state: Population, trials: Population, notes: None, ctx: Context) -> Population:
        return state.accept(trials, trials.fitness <= state.fitness)
