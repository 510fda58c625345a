"""Running a study's cells, here or on an executor, and skipping those already stored."""

import concurrent.futures as futures
import contextlib
import queue
from collections.abc import Callable, Collection, Iterator
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxde.api.call import compile_ahead
from jaxde.backend.processes import broadcast
from jaxde.backend.settings import Settings
from jaxde.core import capacity, checks, files
from jaxde.core.types import Workers
from jaxde.evaluate.host.function import as_executor, is_lost_worker
from jaxde.evaluate.host.shipping import ForExecutor
from jaxde.runtime import threads
from jaxde.runtime.progress import Report, progress_bar
from jaxde.study.cells import Cell, Outcome, run_cell
from jaxde.study.store import Store

_ATTEMPTS = 3
_AHEAD = 8  # cells that are compiled before they run. A process keeps the programs of all


def _on_worker(pickled: bytes, settings: Settings) -> Outcome:
    with settings.applied():
        return run_cell(cloudpickle.loads(pickled))


def _as_they_end(running: Collection[futures.Future[Any]]) -> Iterator[futures.Future[Any]]:
    """``as_completed`` would wait for ever for those that a shutdown has cancelled."""
    ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
    for future in running:
        future.add_done_callback(ended.put)
    return (ended.get() for _ in running)


def _spread(cells: dict[str, Cell], executor: Workers) -> Iterator[tuple[str, Outcome]]:
    """Outcomes as they arrive. Cells that the executor cancels, or keeps losing, are left out."""
    executor, left, failure = as_executor(executor), dict(cells), None
    running: dict[futures.Future[Any], str] = {}
    try:
        for _ in range(_ATTEMPTS):
            running, pickled = {}, {name: cloudpickle.dumps(cell) for name, cell in left.items()}
            with contextlib.suppress(RuntimeError):  # it is broken, or has been shut down
                for name in left:
                    task = ForExecutor(_on_worker), pickled[name], Settings.current()
                    running[executor.submit(*task)] = name
            for future in _as_they_end(running):
                if future.cancelled():
                    continue
                if future.exception() is None:
                    del left[running[future]]
                    yield running[future], future.result()
                elif not is_lost_worker(future.exception()):
                    failure = failure or future.exception()  # the others are still worth storing
            if failure:
                raise failure
    finally:
        for future in running:
            future.cancel()


def from_first_process(fetch: Callable[[], Any]) -> Any:
    """What ``fetch`` gives or raises in process 0, so that all processes run the same cells."""
    if jax.process_count() == 1:
        return fetch()
    try:
        found = fetch()
    except Exception as error:
        found = error
    data = np.frombuffer(cloudpickle.dumps(found), np.uint8)
    data = np.resize(data, int(broadcast(np.int32(len(data)))))
    found = cloudpickle.loads(np.asarray(broadcast(data), np.uint8).tobytes())
    if isinstance(found, Exception):
        raise found
    return found


def _compile_side_by_side(cells: list[Cell]) -> None:
    """XLA compiles a program on one core. Users' code may not be safe in threads, so it waits."""

    def compile(cell: Cell) -> None:
        with contextlib.suppress(Exception):  # it recurs when the cell has its turn
            compile_ahead(cell.problem, cell.options())

    threads.for_each(compile, [cell for cell in cells if not cell.code()], capacity.cores())


def run_cells(
    cells: dict[str, Cell],
    stored: dict[str, Outcome],
    store: Store | None,
    executor: Workers,
    progress: bool,
) -> dict[str, Outcome]:
    """The outcome of every cell. What a broken executor leaves undone is run here."""
    done = dict(stored)
    todo = {name: cell for name, cell in cells.items() if name not in done}
    total, spent = sum(cell.effort() for cell in todo.values()), 0.0

    with progress_bar(f"{len(todo)} of {len(cells)} cells to run", progress and bool(todo)) as bar:

        def reporter(cell: Cell) -> Report | None:
            def report(share: float, best: float) -> None:  # no one value is a study's best
                assert bar is not None
                bar((spent + share * cell.effort()) / total, np.inf)

            return None if bar is None else report

        def finish(name: str, outcome: Outcome) -> None:
            nonlocal spent
            if store:
                with files.or_warning(f"a cell of the study in {store.folder}"):
                    store.save(name, cells[name], outcome)
            with files.or_warning("the progress"):
                if report := reporter(cells[name]):
                    report(1, np.inf)
            done[name], spent = outcome, spent + cells[name].effort()

        if executor is not None:
            for name, outcome in _spread(todo, executor):
                finish(name, outcome)
            if undone := len(cells) - len(done):
                checks.warn(f"the executor broke or was shut down, so {undone} cells run here")
        left = [name for name in todo if name not in done]
        for first in range(0, len(left), _AHEAD):
            _compile_side_by_side([cells[name] for name in left[first : first + _AHEAD]])
            for name in left[first : first + _AHEAD]:
                finish(name, run_cell(cells[name], reporter(cells[name])))
    return done
