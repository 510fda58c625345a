"""Doing without a trick that this JAX does not support."""

import logging
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

LOG = logging.getLogger("jaxde")


def or_plain(trick: str, clever: Callable[[], T], plain: Callable[[], T]) -> T:
    """``clever()``, or ``plain()`` if that fails. A user's fault fails both, and is raised."""
    try:
        return clever()
    except Exception as error:
        cause = repr(error)
    found = plain()
    LOG.info("doing without %s: %s", trick, cause)
    return found
