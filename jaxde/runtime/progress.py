"""A progress bar on standard error."""

import contextlib
import time
from collections.abc import Callable, Iterator

_LINE_SECONDS = 5  # between lines, where the output is a log and not a terminal


@contextlib.contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Callable[[float], None] | None]:
    """Yield a function that takes the share that is done; None if nothing is shown."""
    if not shown:
        yield None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TextColumn, TimeRemainingColumn

    class Patient(Console):
        def on_broken_pipe(self) -> None:  # rich would end the process
            self.quiet = True

    console, left = Patient(stderr=True), TimeRemainingColumn()
    columns = *Progress.get_default_columns()[:-1], left, TextColumn("left")
    bar = Progress(*columns, console=console, speed_estimate_period=3600, redirect_stdout=False)
    task, due = bar.add_task(escape(label), total=1), time.monotonic() + _LINE_SECONDS

    def report(share: float) -> None:
        nonlocal due
        bar.start()  # not earlier: a call that is refused prints its error alone
        bar.update(task, completed=share)
        if not (console.is_terminal or console.is_jupyter) and time.monotonic() > due:
            due = time.monotonic() + _LINE_SECONDS
            console.print(f"{label} {share:.0%}, {left.render(bar.tasks[0])} left", markup=False)

    try:
        yield report
    finally:
        if bar.live.is_started:
            with contextlib.suppress(OSError, ValueError):  # the stream is full, or closed
                bar.stop()
