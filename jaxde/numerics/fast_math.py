"""Evaluating a user's function with the vectorised elementary functions in place of XLA's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxde.backend import layout
from jaxde.backend.substitution import substituted
from jaxde.numerics import elementary
from jaxde.numerics.control import barrier
from jaxde.numerics.sums import counts

_VERSIONS: dict[str, tuple[Callable[..., tuple[Array, Array]], Callable[..., Array]]] = {
    "sin": (elementary.sin, lax.sin),
    "cos": (elementary.cos, lax.cos),
    "log": (elementary.log, lax.log),
    "pow": (elementary.power, lax.pow),
}


@functools.cache
def _version(name: str, chosen: layout.Layout) -> Callable[..., Array]:
    ours, library = _VERSIONS[name]

    def on_cpu(*inputs: Array) -> Array:
        # Flat, so that no row leaves a remainder to scalar code.
        shape, inputs = inputs[0].shape, tuple(a.ravel() for a in barrier(inputs))
        values, unusual = ours(*inputs)
        # An entry's value does not depend on its neighbours, though its cost does.
        values = lax.cond(
            counts(unusual, values.dtype).sum() > 0,
            lambda: lax.select(ours(*inputs)[1], library(*inputs), values),
            lambda: values,
        )
        return barrier(values).reshape(shape)

    @jax.custom_batching.custom_vmap
    def version(*inputs: Array) -> Array:
        with layout.using(chosen):  # a later `vmap` traces this again
            return layout.by_platform("cpu" if chosen.cpu else None, on_cpu, library, *inputs)

    @version.def_vmap
    def all_at_once(size: int, batched: list[bool], *inputs: Array) -> tuple[Array, bool]:
        """One decision for all, where a ``cond`` under ``vmap`` would take both branches."""
        pairs = zip(inputs, batched, strict=True)
        return version(*(a if b else lax.broadcast(a, (size,)) for a, b in pairs)), True

    return version


def vectorised(fun: Callable[..., Array], *args: Any) -> Array:
    """``fun(*args)``. It is for values alone: derivatives are taken of ``fun`` itself."""
    now = layout.current()
    versions = {name: _version(name, now) for name in _VERSIONS}
    # After a barrier, what follows a row's sum vectorises over the rows.
    return substituted(fun, args, versions, barrier if now.cpu else list)
