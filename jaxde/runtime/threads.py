"""Doing work on several threads."""

import collections
import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

from jaxde.backend.settings import Settings

T = TypeVar("T")


def for_each(work: Callable[[T], None], items: Sequence[T], threads: int) -> None:
    """Do the work on every item, in this thread and in helpers. Any error ends it, and is raised.

    ``concurrent.futures`` would refuse to start once the main thread has ended.
    """
    left, errors, settings = collections.deque(items), list[BaseException](), Settings.current()

    def take_turns() -> None:
        try:
            with settings.applied():  # they do not follow into threads
                while not errors and (item := _next(left)):
                    work(*item)
        except BaseException as error:
            errors.append(error)

    helpers = []
    try:
        with contextlib.suppress(RuntimeError):  # no more threads are to be had
            for _ in range(min(threads, len(items)) - 1):
                (helper := threading.Thread(target=take_turns)).start()
                helpers.append(helper)
        take_turns()
    finally:
        left.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]


def _next(left: collections.deque[T]) -> list[T]:
    """A list of the next item, or an empty one. Another thread may take the last at any moment."""
    try:
        return [left.popleft()]
    except IndexError:
        return []
