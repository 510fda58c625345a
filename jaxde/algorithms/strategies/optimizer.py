"""An optax transformation as a parameter of an algorithm."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.backend import identity
from jaxde.backend.tracing import is_traced, staged
from jaxde.core.types import AlgorithmState


class Optimizer:
    """An optax transformation, known by its trace: two equal ones would compare unequal."""

    def __init__(self, given: Any) -> None:
        self.given = given
        try:
            closed = jax.make_jaxpr(self._first_step)(np.zeros(3, np.float32))
        except Exception:  # it fits only the true number of variables
            self._key: object = identity.Same(given)
            self._name = "optax"
            return
        if is_traced(closed.consts):
            raise TypeError(
                "the optimizer holds a traced number, such as a learning rate under vmap: make it "
                "outside the transformation, from Python numbers"
            )
        portrait = identity.Portrait.of(closed.jaxpr, ())
        numbers = [np.asarray(a).tobytes() for a in (*portrait.numbers, *closed.consts)]
        self._key = hashlib.sha256(b"".join([portrait.form.encode(), *numbers])).hexdigest()
        # A stored file names the numbers alone: the text of a trace changes with JAX's version.
        self._name = "optax " + hashlib.sha256(b"".join(numbers)).hexdigest()[:12]

    @classmethod
    def of(cls, given: object) -> "Optimizer":
        """Check what a user gave."""
        if isinstance(given, Optimizer):
            return given
        if not (
            callable(getattr(given, "init", None)) and callable(getattr(given, "update", None))
        ):
            raise TypeError(
                f"optimizer must be from optax, such as optax.adam(0.01), not {given!r}"
            )
        return cls(given)

    @staged
    def init(self, x: Array) -> AlgorithmState:
        """Its first state."""
        return jax.tree.map(jnp.asarray, self.given.init(x))

    @staged
    def update(self, gradient: Array, state: AlgorithmState, x: Array) -> tuple[Array, Any]:
        """The step, and its next state."""
        return self.given.update(gradient, state, x)

    def _first_step(self, x: Array) -> object:
        return self.update(x, self.init(x), x)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optimizer) and self._key == other._key

    def __repr__(self) -> str:
        return self._name
