"""Whether JAX is tracing, and how to make it trace sooner."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

_label: Any = jax.make_user_context(None)


def is_traced(tree: object) -> bool:
    """Whether any leaf is being transformed by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded, as in ``jit``, where even a constant is a tracer."""
    return is_traced(jax.device_put(0))


def is_transformed(tree: object) -> bool:
    """Whether any JAX transformation is at work on a call with these inputs."""
    return is_traced(tree) or is_staging()


def eagerly() -> contextlib.AbstractContextManager[Any]:
    """A context in which constants are computed at once, even inside ``jit``."""
    return jax.core.eval_context()


def apart(label: Hashable) -> contextlib.AbstractContextManager[None]:
    """A context that shares JAX's cached traces only with those of an equal label.

    JAX knows a loop's body or a ``jit`` by its function object, and misses a change of its globals.
    """
    return _label(label)


def is_caused_by_tracer(error: BaseException | None) -> bool:
    """Whether an error comes from treating a traced value as a plain one."""
    if error is None:
        return False
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    # These have no class of their own. If the words change, the advice comes as a note instead.
    words = ("Tracer", "JAX arrays are immutable")
    return any(word in str(error) for word in words) or is_caused_by_tracer(error.__cause__)


def inlined(fun: F, active: bool = True) -> F:
    """``fun``, traced without the ``jit`` round each function of ``jax.numpy``: a quarter sooner.

    ``jax.disable_jit`` also unrolls ``lax.scan``, so this suits only code that takes its loops from
    here, and never a user's.
    """

    @functools.wraps(fun)
    def wrapped(*args: Any, **options: Any) -> Any:
        with jax.disable_jit(active):
            return fun(*args, **options)

    return cast(F, wrapped)


def staged(fun: F) -> F:
    """``fun``, whose loops and ``jit`` calls stay such inside an inlined function."""
    return inlined(fun, active=False)


scan = staged(jax.lax.scan)
