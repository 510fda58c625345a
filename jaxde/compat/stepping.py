"""One run that is asked and told from Python, in NumPy and float64, with no budget."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.api.jobs import make_job
from jaxde.api.options import Options
from jaxde.backend.inline import cpu
from jaxde.backend.meshes import no_mesh
from jaxde.backend.placement import Placement
from jaxde.backend.processes import refuse_fork
from jaxde.backend.settings import shielded
from jaxde.core.protocol import Algorithm
from jaxde.core.seeds import as_seed
from jaxde.evaluate.evaluator import Evaluator
from jaxde.evaluate.ticket import Answer
from jaxde.runtime.stepped import SteppedRunner
from jaxde.variables.bounds import Domain

_SMALL = 2**14  # entries of a population, up to which a batch costs more in Python than in XLA


class Stepper:
    """A run whose answers come from ``compat``, where those of ``minimize`` come from a host."""

    def __init__(self, algorithm: Algorithm, domain: Domain, constrained: bool, seed: int) -> None:
        refuse_fork()
        options = Options(algorithm=algorithm, max_evals=2**62)
        evaluator = Evaluator(violated_outside=constrained)
        large = (algorithm.population or 0) * domain.space.dim > _SMALL
        with shielded(x64=True, on_host=True), no_mesh():
            job, placement = make_job(options, domain, evaluator, warm=False), Placement((cpu(),))
            self._runner = SteppedRunner(job, evaluator, as_seed(seed), placement, optimised=large)
            self._group = self._runner.started(0)
            self._runner.ask(self._group)

    def step(self, evaluate: Callable[[np.ndarray], Answer], instead: np.ndarray | None) -> Any:
        """Evaluate the algorithm's points, or those given. Gives its state, with a run axis."""
        if instead is not None:
            self._runner.overrule(self._group, instead)
        answer = evaluate(self._runner.ask(self._group))
        with shielded(x64=True, on_host=True), no_mesh():
            self._runner.tell(self._group, answer)
            return self._runner.state(self._group).algorithm
