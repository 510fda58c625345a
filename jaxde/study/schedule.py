"""Running a study's cells, here or on an executor, and skipping those already stored."""

import concurrent.futures as futures
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import jax

from jaxde.engine.progress import progress_bar
from jaxde.study.cells import Cell, Outcome, run_cell
from jaxde.study.store import Store

_ATTEMPTS = 3


def _on_worker(pickled: bytes, x64: bool) -> Outcome:
    with jax.enable_x64(x64):
        return run_cell(cloudpickle.loads(pickled))


def _lost_worker(error: BaseException | None) -> bool:
    return isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"


def _spread(cells: dict[str, Cell], executor: Any) -> Iterator[tuple[str, Outcome]]:
    """Outcomes as they arrive. Cells that the executor keeps losing are left out."""
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    left, running, failure = dict(cells), {}, None
    try:
        for _ in range(_ATTEMPTS):
            running = {
                executor.submit(_on_worker, cloudpickle.dumps(cell), jax.enable_x64.value): name
                for name, cell in left.items()
            }
            for future in futures.as_completed(running):
                if future.exception() is None:
                    del left[running[future]]
                    yield running[future], future.result()
                elif not _lost_worker(future.exception()):
                    failure = failure or future.exception()  # the others are still worth storing
            if failure:
                raise failure
    except futures.BrokenExecutor:
        return
    finally:
        for future in running:
            future.cancel()


def run_cells(
    cells: dict[str, Cell], store: Store | None, executor: Any, progress: bool
) -> dict[str, Outcome]:
    """The outcome of every cell. What a broken executor leaves undone is run here."""
    stored = {name: store.load(name, cell) for name, cell in cells.items()} if store else {}
    done = {name: outcome for name, outcome in stored.items() if outcome is not None}
    todo = {name: cell for name, cell in cells.items() if name not in done}
    total, spent = sum(cell.effort() for cell in todo.values()), 0.0

    with progress_bar(f"{len(todo)} of {len(cells)} cells to run", progress and bool(todo)) as bar:

        def reporter(cell: Cell) -> Callable[[float], None]:
            return lambda share: bar((spent + share * cell.effort()) / total) if bar else None

        def finish(name: str, outcome: Outcome) -> None:
            nonlocal spent
            if store:
                store.save(name, cells[name], outcome)
            reporter(cells[name])(1)
            done[name], spent = outcome, spent + cells[name].effort()

        if executor is not None:
            for name, outcome in _spread(todo, executor):
                finish(name, outcome)
        for name, cell in todo.items():
            if name not in done:
                finish(name, run_cell(cell, reporter(cell)))
    return done
