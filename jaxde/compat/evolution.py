"""One population, moved on a generation at a time, and seen the way that SciPy shows it."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxde.compat.evaluation import Evaluation
from jaxde.compat.method import Dithered
from jaxde.compat.stepping import Stepper
from jaxde.variables.bounds import Domain


class Evolution:
    """Evaluates the first population as it is made."""

    def __init__(
        self, method: Dithered, evaluate: Evaluation, domain: Domain, strategy: Any, rng: Any
    ) -> None:
        self.evaluate, self.space, self.strategy, self.rng = evaluate, domain.space, strategy, rng
        self.starts, self.nit = range(0, len(domain.starts), method.block), 0
        self.run = Stepper(method, domain, bool(evaluate.constraints), int.from_bytes(rng.bytes(8)))
        self.state = self.run.step(evaluate, None)
        self._look()

    def _look(self) -> None:
        """Fetch the population, with its best member swapped to the front."""
        population = self.state.population
        values, violations = population.fitness.value[0], population.fitness.violation
        best = np.lexsort([values] if violations is None else [values, violations[0]])[0]
        self.swap = np.arange(len(values))
        self.swap[0], self.swap[best] = best, 0
        self.population = self.space.rounded(population.x[0].take(self.swap, axis=0), np)
        self.energies = values[self.swap]

    def _own_trials(self, members: np.ndarray) -> np.ndarray:
        trials = [self.strategy(int(i), self.population.copy(), rng=self.rng) for i in members]
        for trial in trials:
            if np.shape(trial) != (self.space.dim,):
                raise RuntimeError(
                    f"strategy(candidate, population, rng) must return shape {(self.space.dim,)}, "
                    f"not {np.shape(trial)}"
                )
        x, lower, upper = np.array(trials, float), self.space.lower, self.space.upper
        return np.where((x >= lower) & (x <= upper), x, self.rng.uniform(lower, upper, x.shape))

    def generation(self) -> None:
        """Give every member one trial."""
        for start in self.starts:
            own = None
            if callable(self.strategy):
                self._look()
                own = self._own_trials(self.swap[start : start + self.starts.step])
            self.state = self.run.step(self.evaluate, own)
        self.nit += 1
        self._look()

    def spread(self) -> tuple[float, float]:
        """The standard deviation of the values, and the size of their mean."""
        if not np.isfinite(self.energies).all():
            return np.inf, 0.0
        n = len(self.energies)  # `np.std` would take a tenth of a generation's overhead
        mean = float(self.energies.sum()) / n
        offsets = self.energies - mean
        return (float(offsets @ offsets) / n) ** 0.5, abs(mean)

    def result(self, message: str, success: bool) -> OptimizeResult:
        """The state so far."""
        result = OptimizeResult(
            message=message,
            success=success,
            fun=self.energies[0],
            x=self.population[0].copy(),
            nit=self.nit,
            nfev=self.evaluate.nfev,
            population=self.population,
            population_energies=self.energies,
        )
        if self.evaluate.constraints:
            result.constr = [excess[0] for excess in self.evaluate.excesses(self.population[:1])]
            result.maxcv = result.constr_violation = np.concatenate(result.constr).max()
            result.success = success and bool(result.maxcv == 0)
        return result
