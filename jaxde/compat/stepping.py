"""One run that is asked and told from Python, in NumPy and float64, with no budget."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.backend import inline
from jaxde.backend.meshes import no_mesh
from jaxde.backend.processes import refuse_fork
from jaxde.backend.settings import shielded
from jaxde.core.protocol import Algorithm
from jaxde.core.seeds import as_seed
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer
from jaxde.jobs import make_job
from jaxde.runtime.host_turns import TurnRunner
from jaxde.runtime.lanes import Lane
from jaxde.runtime.placement import Placement
from jaxde.variables.bounds import Domain

_SMALL = 2**14  # entries of a population, up to which a batch costs more in Python than in XLA


class Stepper:
    """A lane whose answers come from ``compat``, where those of ``minimize`` come from a host."""

    def __init__(self, algorithm: Algorithm, domain: Domain, constrained: bool, seed: int) -> None:
        refuse_fork()
        self._lane = Lane(np.zeros(1, int))
        with shielded(x64=True, on_host=True), no_mesh():
            job = make_job(
                algorithm,
                domain,
                constrained=constrained,
                differentiable=bool,
                max_evals=2**62,
                warm=False,
            )
            large = (algorithm.population or 0) * domain.space.dim > _SMALL
            placement = Placement((inline.cpu(),), 1, vmap=False, optimise=large)
            evaluator = Evaluator(violated_outside=constrained)
            self._runner = TurnRunner(job, evaluator, as_seed(seed), placement)
            self._runner.ask(self._lane)

    def step(self, evaluate: Callable[[np.ndarray], Answer], instead: np.ndarray | None) -> Any:
        """Evaluate the algorithm's points, or those given. Gives its state, with a run axis."""
        if instead is not None:
            self._runner.overrule(self._lane, instead)
        answer = evaluate(self._runner.ask(self._lane))
        with shielded(x64=True, on_host=True), no_mesh():
            self._runner.tell(self._lane, answer)
            return self._runner.state(self._lane).algorithm
