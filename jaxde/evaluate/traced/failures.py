"""The error for a solver that raises inside a user's compiled function."""

import contextlib
from collections.abc import Iterator

import jax

_MARK = "EquinoxRuntimeError: "  # diffrax, optimistix and lineax all raise through Equinox


@contextlib.contextmanager
def advised() -> Iterator[None]:
    """Say what to do, in place of XLA's pages on a callback."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # a program's later calls raise this
        if _MARK not in str(error):
            raise
        cause = " ".join(str(error).rpartition(_MARK)[2].split("\n\n")[0].split())
        raise type(error)(
            f"a solver in your function raised an error at a point within the bounds: {cause!r} "
            "Pass throw=False to it, as in diffrax.diffeqsolve(..., throw=False): the search then "
            "ranks such points last. If only its derivative raises, pass gradient=False to jaxde"
        ) from error
